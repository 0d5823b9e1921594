//! Bytes that change, swap places or vanish in a closed database.

use std::collections::BTreeSet;

use rightlink::{Damage, Error, Place, Result, Table};
use rightlink_aio::Access;
use rightlink_bufmgr::DATA_FILE;
use rightlink_wal::{BLOCK_SIZE, CONTROL_FILE, Control};

use crate::fixture::{Model, noise, tiny};
use crate::ledger::Ledger;
use crate::rig::{PAGE, Rig};

struct Closed {
    rig: Rig,
    ledger: Ledger,
    model: Model,
    pages: u64,
    data: Vec<u8>,
}

impl Closed {
    fn new() -> Self {
        let (rig, mut ledger) = (Rig::new(1), Ledger::default());
        ledger.extend(&rig.open(&tiny()).table(), 200).unwrap();
        let pages = rig.open(&tiny()).db.stats().pages;
        Self { data: rig.sim.read(DATA_FILE).unwrap(), model: ledger.model(), rig, ledger, pages }
    }

    /// Every answer from `rig` is right or an error that a check lists too. Returns the check's list.
    fn judge(&self, rig: &Rig, access: Access) -> Vec<Damage> {
        let open = match rig.try_open(&tiny(), access) {
            Ok(open) => open,
            Err(Error::Corrupt(damage)) => return vec![*damage],
            Err(error) => panic!("{error}"),
        };
        let listed = open.db.check().unwrap().damage;
        for error in self.read_all(&open.table()) {
            let Error::Corrupt(damage) = error else { panic!("{error}") };
            assert!(damage.file == DATA_FILE && matches!(damage.place, Place::Page(_)));
            assert!(listed.iter().any(|other| other.place == damage.place), "{damage}: {listed:?}");
        }
        listed
    }

    fn read_all(&self, table: &Table) -> Vec<Error> {
        let get = |(key, value)| table.get(key).map(|found| assert!(found.as_ref() == Some(value)));
        let scans = [
            scan(table.range(..), self.model.iter()),
            scan(table.range(..).rev(), self.model.iter().rev()),
        ];
        self.model.iter().map(get).chain(scans).filter_map(Result::err).collect()
    }
}

fn scan<'m>(
    mut found: impl Iterator<Item = Result<(Vec<u8>, Vec<u8>)>>,
    expected: impl Iterator<Item = (&'m Vec<u8>, &'m Vec<u8>)>,
) -> Result<()> {
    for (key, value) in expected {
        let entry = found.next().expect("the scan ended early")?;
        assert!((&entry.0, &entry.1) == (key, value));
    }
    found.next().transpose().map(|extra| assert!(extra.is_none()))
}

fn either_access(n: usize) -> Access {
    [Access::ReadOnly, Access::ReadWrite][n % 2]
}

#[test]
fn a_changed_byte_in_any_page_is_found_and_never_yields_wrong_data() {
    let closed = Closed::new();
    for (n, within) in [0, 9, 25, 50, 2000, PAGE - 1].into_iter().enumerate() {
        let (mut pages, mut others) = (BTreeSet::new(), 0);
        for offset in (within..closed.data.len()).step_by(PAGE) {
            let rig = closed.rig.fork();
            rig.flip(DATA_FILE, offset);
            match closed.judge(&rig, either_access(n)).first().map(|damage| damage.place) {
                Some(Place::Page(page)) => assert!(pages.insert(page)),
                Some(_) => others += 1,
                None => {}
            }
        }
        // Each page has one slot, the map has one, and the rest hold nothing of value.
        assert_eq!((pages.len() as u64, others), (closed.pages, 1));
    }
}

#[test]
fn swapped_pages_are_found_and_never_yield_wrong_data() {
    let (closed, mut rng) = (Closed::new(), fastrand::Rng::with_seed(1));
    let mut found = 0;
    for n in 0..100 {
        let rig = closed.rig.fork();
        let [a, b] = [(); 2].map(|()| rng.usize(..closed.data.len() / PAGE) * PAGE);
        for (from, to) in [(a, b), (b, a)] {
            rig.sim.overwrite(DATA_FILE, to as u64, &closed.data[from..][..PAGE]).unwrap();
        }
        found += usize::from(!closed.judge(&rig, either_access(n)).is_empty());
    }
    assert!(found > 60, "{found}");
}

#[test]
fn a_truncated_data_file_is_reported_unless_it_lost_only_spare_room() {
    let closed = Closed::new();
    let mut found = 0;
    for (n, len) in (0..closed.data.len()).step_by(PAGE / 2 + 1).enumerate() {
        let rig = closed.rig.fork();
        rig.sim.truncate(DATA_FILE, len as u64).unwrap();
        found += usize::from(!closed.judge(&rig, either_access(n)).is_empty());
    }
    assert!(found as u64 > closed.pages);
}

#[test]
fn a_data_file_that_lost_all_its_spare_room_can_still_be_written() {
    // Written once from a large cache, the pages lie side by side at the file's start.
    let (rig, mut ledger) = (Rig::new(1), Ledger::default());
    ledger.extend(&rig.open(&tiny().cache_size(4 << 20).log_limit(8 << 20)).table(), 300).unwrap();
    let data = rig.sim.read(DATA_FILE).unwrap();
    let used = data.iter().rposition(|byte| *byte != 0).unwrap().next_multiple_of(PAGE);
    rig.sim.truncate(DATA_FILE, used as u64).unwrap();

    let full = rig.fork();
    full.sim.set_capacity(full.sim.used());
    assert!(matches!(full.try_open(&tiny(), Access::ReadWrite), Err(Error::NoSpace)));

    let open = rig.open(&tiny());
    for (key, value) in ledger.model().into_iter().filter(|(_, value)| value.len() <= 500) {
        ledger.write(&open.table(), (key, Some(noise(1, value.len())))).unwrap();
    }
    ledger.flush(&open.db).unwrap();
    open.db.checkpoint().unwrap();
    ledger.assert_recovered(&open.db);
}

#[test]
fn one_damaged_control_block_is_reported_survived_and_repaired() {
    let closed = Closed::new();
    for offset in (0..2 * BLOCK_SIZE).step_by(173) {
        let rig = closed.rig.fork();
        rig.flip(CONTROL_FILE, offset);
        let [damage] = &closed.judge(&rig, Access::ReadOnly)[..] else { panic!("{offset}") };
        let copy = (offset - offset % BLOCK_SIZE) as u64;
        assert_eq!((&*damage.file, damage.place), (CONTROL_FILE, Place::Offset(copy)));

        let both = rig.fork();
        both.flip(CONTROL_FILE, offset ^ BLOCK_SIZE);
        assert_eq!(closed.judge(&both, Access::ReadWrite)[0].file, CONTROL_FILE);
        closed.ledger.assert_recovered(&rig.open(&tiny()).db);
    }
}

#[test]
fn a_page_map_that_lacks_pages_which_the_log_moves_is_refused() {
    let (rig, mut ledger) = (Rig::new(1), Ledger::default());
    ledger.extend(&rig.open(&tiny()).table(), 600).unwrap();
    let open = rig.open(&tiny().log_limit(8 << 20));
    for (key, value) in ledger.model().into_iter().filter(|(_, value)| value.len() <= 500) {
        open.table().put(key, noise(1, value.len())).unwrap();
    }
    open.db.flush().unwrap();
    let crashed = rig.fork();
    let stored = crashed.sim.read(CONTROL_FILE).unwrap();
    let mut control = Control::decode(&stored[..BLOCK_SIZE]).unwrap();
    // After the page size comes the number at which the map ends. Only the catalog is left.
    control.payload[4..8].copy_from_slice(&4_u32.to_le_bytes());
    crashed.sim.overwrite(CONTROL_FILE, 0, &control.encode().repeat(2)).unwrap();
    for access in [Access::ReadOnly, Access::ReadWrite] {
        let error = crashed.try_open(&tiny(), access).err().unwrap();
        assert!(
            matches!(&error, Error::Corrupt(damage) if damage.problem.contains("as free")),
            "{error}"
        );
    }
}

#[test]
fn all_damaged_pages_are_listed_even_those_behind_others() {
    let closed = Closed::new();
    let rig = closed.rig.fork();
    let mut spoilt = 0;
    for offset in (100..closed.data.len()).step_by(PAGE) {
        let trial = closed.rig.fork();
        trial.flip(DATA_FILE, offset);
        if trial.try_open(&tiny(), Access::ReadOnly).is_ok() {
            rig.flip(DATA_FILE, offset);
            spoilt += 1;
        }
    }
    let listed = closed.judge(&rig, Access::ReadOnly);
    let failing = listed.iter().filter(|damage| damage.problem.contains("checksum"));
    // Opening needs the catalog's two pages.
    assert_eq!(failing.count() as u64, closed.pages - 2, "of {spoilt}");
}
