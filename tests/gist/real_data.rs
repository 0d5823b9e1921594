//! Real places and PostgreSQL's test boxes against brute force, from the folder that
//! `RIGHTLINK_TEST_DATA` names.

use std::path::PathBuf;
use std::{env, fs};

use rightlink::gist::{Point, Rect};
use rightlink_aio::sim::{Crash, SimDisk};

use crate::fixture::{Probe, Site, check, roomy, tiny};
use crate::oracle::{Shape, assert_agrees};

fn read(name: &str) -> Option<String> {
    let Some(folder) = env::var_os("RIGHTLINK_TEST_DATA") else {
        eprintln!("skipped: RIGHTLINK_TEST_DATA is not set");
        return None;
    };
    Some(fs::read_to_string(PathBuf::from(folder).join("data").join(name)).unwrap())
}

fn cities() -> Option<Vec<(Point, u64)>> {
    // Only the name can have a comma in it.
    let city = |line: &str| {
        let mut from_end = line.rsplit(',').skip(1).map(|field| field.parse().unwrap());
        let (lat, lon) = (from_end.next().unwrap(), from_end.next().unwrap());
        (Point::new(lon, lat), line.split(',').next().unwrap().parse().unwrap())
    };
    let cities: Vec<_> = read("cities.csv")?.lines().skip(1).map(city).collect();
    assert_eq!(cities.len(), 234_908);
    Some(cities)
}

/// The file's 3,100 boxes fill only 40 pages, so `copies` of each make an index that is ten times
/// the smallest cache.
fn boxes(copies: usize) -> Option<Vec<(Rect, u64)>> {
    let rect = |line: &str| {
        let numbers = line.trim_matches(['(', ')']).split(',').map(|field| field.parse().unwrap());
        let [x1, y1, x2, y2] = numbers.collect::<Vec<f64>>()[..] else { panic!("{line}") };
        Rect::new(x1, y1, x2, y2)
    };
    let text = read("postgres/rect.data")?;
    let boxes: Vec<_> = text.lines().filter(|line| *line != "\\N").map(rect).collect();
    assert_eq!(boxes.len(), 3100);
    Some(boxes.repeat(copies).into_iter().zip(0..).collect())
}

/// With a cache of `pages`, which is no more than a tenth of the index if `is_tenth`.
fn agrees<K: Shape>(model: &[(K, u64)], pages: usize, is_tenth: bool) {
    let options = roomy().cache_size(pages * 4096);
    for in_bulk in [false, true] {
        let site = Site::<K>::new(&options);
        match in_bulk {
            true => drop(site.gist.bulk_load(model.iter().copied()).unwrap()),
            false => site.insert_all(model),
        }
        assert!(!is_tenth || site.db.stats().cache_pages * 10 <= site.pages());
        assert_agrees(&site.gist, model, 24);
    }
}

/// Inserts in order, with crashes, each of which must leave a prefix. Then does the same in bulk.
fn agrees_after_crashes<K: Shape>(model: &[(K, u64)], pages: usize, io_between: u64) {
    let (sim, probe) = (SimDisk::new(1), Probe::default());
    let options = tiny().cache_size(pages * 4096).log_limit(4 << 20);
    for name in ["inserted", "loaded"] {
        let (mut flushed, mut crashes) = (0, 0);
        loop {
            let db = probe.open_simulated(&sim, &options);
            let gist = db.gist::<K>(name).unwrap();
            db.flush().unwrap();
            let count = check(&db).entries as usize;
            assert!(count >= flushed && (name == "inserted" || count.is_multiple_of(model.len())));
            assert_agrees(&gist, &model[..count], if count == model.len() { 24 } else { 2 });
            if count == model.len() {
                db.drop_gist(name).unwrap();
                break;
            }
            crashes += 1;
            sim.crash_at(io_between * crashes, Crash::PowerCut);
            let _ = match name {
                "loaded" => gist.bulk_load(model.iter().copied()).and_then(|_| db.flush()),
                _ => model[count..]
                    .chunks(1000)
                    .try_fold(count, |count, chunk| {
                        chunk.iter().try_for_each(|(key, row)| gist.insert(key, *row))?;
                        db.flush().map(|()| flushed = count + chunk.len()).map(|()| flushed)
                    })
                    .map(drop),
            };
            sim.disarm();
            sim.power_cut();
        }
        assert!(crashes > 1, "{name}");
    }
}

#[test]
fn the_cities_agree_with_brute_force() {
    cities().inspect(|cities| agrees(cities, 150, true));
}

#[test]
fn the_cities_agree_with_brute_force_after_crashes() {
    cities().inspect(|cities| agrees_after_crashes(cities, 150, 400));
}

#[test]
fn the_boxes_agree_with_brute_force() {
    boxes(1).inspect(|boxes| agrees(boxes, 0, false));
    boxes(10).inspect(|boxes| agrees(boxes, 0, true));
}

#[test]
fn the_boxes_agree_with_brute_force_after_crashes() {
    boxes(1).inspect(|boxes| agrees_after_crashes(boxes, 0, 5));
    boxes(10).inspect(|boxes| agrees_after_crashes(boxes, 0, 300));
}
