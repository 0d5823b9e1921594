//! The bodies of the fuzz targets. `cargo test --test faults` runs them too, on seeded input.
//!
//! Random bytes would never pass a checksum. So an input is a list of edits to a small real
//! database, whose checksums are then made to match. The real engine opens the result, and may
//! refuse it or report damage, but must not panic, hang or contradict its own check.

mod edit;
mod exercise;
mod specimen;

pub use exercise::Verdict;
use rightlink_aio::Access;
use rightlink_aio::sim::SimDisk;
use rightlink_bufmgr::{Config, PageFormat, PageHeader, PageId, PageSize, Pool, Step};
use rightlink_nbtree::FORMAT;
use rightlink_wal::{BLOCK_SIZE, BlockHeader, CONTROL_FILE, Control, SEGMENT_PREFIX};

use self::edit::Input;
use self::exercise::exercise;

/// Its one change replaces a page, and it takes any page for sound.
const FORGERY: PageFormat = PageFormat {
    apply: |page, image| {
        page.copy_from_slice(image);
        Ok(())
    },
    verify: |_| Ok(()),
    successor: |_| None,
};

/// Edits pages, and applies logged changes to those that verify.
pub fn page(input: &[u8]) -> Verdict {
    let (sim, mut input) = (specimen::closed(), Input::new(input));
    let disk = sim.attach(Access::ReadWrite).expect("nobody else has the copy");
    let config =
        Config { cache_bytes: 0, page_size: PageSize::KiB4, log_limit: specimen::LOG_LIMIT };
    let forge = async {
        let pool = Pool::open(&disk, &config, FORGERY).await?;
        let pages = (1..pool.page_bound()).filter_map(PageId::new);
        let pages: Vec<_> = pages.filter(|page| pool.owner(*page).is_some()).collect();
        while let Some(&page) = input.choose(&pages) {
            let mut image = pool.driver().run(|step| Ok(step.shared(page)?.to_vec())).await?;
            match input.choose(&[true, false]) {
                Some(true) => input.edit(&mut image),
                _ => apply_changes(&mut image, page, &mut input),
            }
            let store = |step: &Step<'_>| {
                let mut action = step.action();
                action.change(step.exclusive(page)?, |_, out| out.extend(&image));
                action.commit()
            };
            pool.driver().run(store).await?;
        }
        pool.close().await
    };
    disk.block_on(forge).expect("forging meets no fault");
    disk.shut_down();
    exercise(&sim)
}

/// Tries an edited copy of each of a few real changes. One that is accepted must leave a sound page.
fn apply_changes(image: &mut Vec<u8>, page: PageId, input: &mut Input<'_>) {
    for _ in 0..3 {
        let Some(mut change) = input.choose(specimen::changes()).cloned() else { return };
        input.edit(&mut change);
        input.shorten(&mut change);
        let mut empty = vec![0; image.len()];
        PageHeader::reset(&mut empty, page);
        let sound = (FORMAT.verify)(image).is_ok().then(|| image.clone());
        for mut changed in sound.into_iter().chain([empty]) {
            if (FORMAT.apply)(&mut changed, &change).is_ok() {
                (FORMAT.verify)(&changed).expect("a change that applies leaves a sound page");
                *image = changed;
            }
        }
    }
}

/// Edits the headers and records of the blocks that recovery will read.
pub fn log(input: &[u8]) -> Verdict {
    let (sim, mut input) = (specimen::crashed(), Input::new(input));
    let control = Control::decode(&read(&sim, CONTROL_FILE)[..BLOCK_SIZE]).expect("it is sound");
    let mut blocks = Vec::new();
    for name in sim.list().into_iter().filter(|name| name.starts_with(SEGMENT_PREFIX)) {
        for (index, block) in read(&sim, &name).chunks(BLOCK_SIZE).enumerate() {
            let live = BlockHeader::parse(block).filter(|(it, _)| it.number >= control.start.block);
            blocks.extend(live.map(|(header, records)| {
                (name.clone(), index, size_of_val(header) + records.len(), block.to_vec())
            }));
        }
    }
    let indexes = Vec::from_iter(0..blocks.len());
    while let Some(&chosen) = input.choose(&indexes) {
        let (name, index, used, block) = &mut blocks[chosen];
        input.edit(&mut block[..*used]);
        BlockHeader::reseal(block);
        sim.overwrite(name, (*index * BLOCK_SIZE) as u64, block).expect("the block exists");
    }
    exercise(&sim)
}

/// Edits one copy of the control block, or both, in a database that was closed or one that was not.
pub fn control(input: &[u8]) -> Verdict {
    let mut input = Input::new(input);
    let sim = match input.choose(&[true, false]) {
        Some(true) => specimen::closed(),
        _ => specimen::crashed(),
    };
    let mut file = read(&sim, CONTROL_FILE);
    while let Some(copies) = input.choose(&[0..2, 0..2, 0..1, 1..2]) {
        let mut block = file[copies.start * BLOCK_SIZE..][..BLOCK_SIZE].to_vec();
        // The rest is room for more segments.
        input.edit(&mut block[..300]);
        Control::reseal(&mut block);
        file.splice(copies.start * BLOCK_SIZE..copies.end * BLOCK_SIZE, block.repeat(copies.len()));
    }
    sim.overwrite(CONTROL_FILE, 0, &file).expect("the length is the same");
    exercise(&sim)
}

fn read(sim: &SimDisk, name: &str) -> Vec<u8> {
    sim.read(name).expect("the specimen has the file")
}
