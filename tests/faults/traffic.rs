//! What the engine asks of the device: few and large requests, and nothing that it can spare.

use rightlink::{Durability, Error, Options};
use rightlink_aio::sim::{Fault, Hold, Io};
use rightlink_bufmgr::points::CHECKPOINT_BEGUN;
use rightlink_wal::SEGMENT_PREFIX;

use crate::fixture::checked;
use crate::requests::{is_data_read, is_log_write};
use crate::rig::{PAGE, Rig, Started};

const RECORDS: u32 = 20_000;

fn options() -> Options {
    Options::new().cache_size(8 << 20).durability(Durability::Deferred)
}

fn record(number: u32) -> (Vec<u8>, Vec<u8>) {
    (number.to_be_bytes().to_vec(), vec![number as u8; 100])
}

/// A closed database whose leaves were numbered in no order.
fn shuffled() -> Rig {
    let (rig, mut numbers) = (Rig::new(1), Vec::from_iter(0..RECORDS));
    fastrand::Rng::with_seed(1).shuffle(&mut numbers);
    let open = rig.open(&options());
    let table = open.table();
    numbers.into_iter().map(record).for_each(|(key, value)| table.put(key, value).unwrap());
    open.db.clone().close().unwrap();
    rig.fork()
}

#[test]
fn leaves_that_one_checkpoint_wrote_are_scanned_with_few_requests_either_way() {
    for is_backwards in [false, true] {
        let rig = shuffled();
        let open = rig.open(&options());
        let (range, mut expected) =
            (open.table().range(..), Vec::from_iter((0..RECORDS).map(record)));
        let found: Result<Vec<_>, _> =
            if is_backwards { range.rev().collect() } else { range.collect() };
        if is_backwards {
            expected.reverse();
        }
        assert!(found.unwrap() == expected);
        let (requests, pages) = (rig.count(is_data_read) as u64, open.db.stats().page_reads);
        assert!(pages > 600 && requests < pages / 8, "{requests} requests for {pages} pages");
    }
}

#[test]
fn a_bad_sector_in_a_joint_read_costs_only_its_own_page() {
    let rig = shuffled();
    let trial = rig.fork();
    assert_eq!(trial.open(&options()).table().range(..).count(), RECORDS as usize);
    let reads = trial.traffic.lock().submitted.clone();
    let longest = reads.into_iter().filter(is_data_read).max_by_key(|io| io.len).unwrap();
    let bad = longest.range().unwrap().start + 5 * PAGE as u64;
    rig.sim.set_faults(move |io| {
        (is_data_read(io) && io.range().unwrap().contains(&bad)).then_some(Fault::Eio)
    });

    let table = rig.open(&options()).table();
    let [forwards, backwards] =
        [table.range(..).collect::<Vec<_>>(), table.range(..).rev().collect()];
    assert!(rig.traffic.lock().failed.iter().any(|io| io.len > PAGE as u64));
    for entries in [&forwards, &backwards] {
        assert!(matches!(entries.last(), Some(Err(Error::Io { .. }))));
    }
    let lost = RECORDS as usize + 2 - forwards.len() - backwards.len();
    assert!((1..PAGE / 100).contains(&lost), "{lost} records cannot be reached");
}

#[test]
fn a_checkpoint_writes_little_at_a_time_only_while_a_commit_is_under_way() {
    for is_committing in [false, true] {
        let rig = shuffled();
        let open = rig.open(&options());
        let (db, table) = (open.db.clone(), open.table());
        (0..RECORDS).step_by(10).for_each(|number| table.put(record(number).0, [0; 100]).unwrap());
        rig.idle();
        let checkpoint = Started::on(&open.disk, async move { db.checkpoint_async().await });
        rig.run_until(|| rig.visits.count(CHECKPOINT_BEGUN) == 1);
        rig.sim.hold(Hold::BeforeEffect, is_log_write);
        if is_committing {
            table.put(record(0).0, [1; 100]).unwrap();
        }
        rig.sim.take_peak_bytes_in_flight();
        rig.idle();
        let pages = rig.sim.take_peak_bytes_in_flight() / PAGE as u64;
        assert!(if is_committing { (2..40).contains(&pages) } else { pages > 40 }, "{pages}");
        rig.sim.release_all();
        checkpoint.finish(&rig).unwrap();
    }
}

#[test]
fn an_update_at_both_ends_of_a_value_does_not_log_its_middle() {
    let rig = Rig::new(1);
    let open = rig.open(&Options::new());
    let (table, mut value) = (open.table(), [7; 1500]);
    table.put("key", value).unwrap();
    (value[3], value[1499]) = (1, 2);
    let before = open.db.stats().bytes_changed;
    table.put("key", value).unwrap();
    assert!(open.db.stats().bytes_changed - before < 100);
    for crashed in rig.after_power_cuts() {
        assert_eq!(crashed.open(&Options::new()).table().get("key").unwrap().unwrap(), value);
    }
}

#[test]
fn the_log_is_zeroed_ahead_of_small_flushes_and_not_of_large_ones() {
    for (value_len, count, is_zeroed) in [(10, 1500, true), (200_000, 30, false)] {
        let rig = Rig::new(1);
        let open = rig.open(&Options::new());
        let table = open.table();
        let put = |number: u32| table.put(number.to_be_bytes(), vec![1; value_len]).unwrap();
        (0..count / 2).for_each(put);
        rig.idle();
        rig.traffic.lock().submitted.clear();
        let size = open.db.stats().log_file_size;
        (count / 2..2 * count).for_each(put);
        assert!(open.db.stats().log_file_size > size);
        let is_zeroing =
            |io: &Io| io.file.starts_with(SEGMENT_PREFIX) && io.is_write() && !is_log_write(io);
        assert_eq!(rig.count(is_zeroing) > 0, is_zeroed);
        for crashed in rig.after_power_cuts() {
            let open = crashed.open(&Options::new());
            assert_eq!(open.table().len().unwrap(), 2 * u64::from(count));
            checked(&open.db);
        }
    }
}
