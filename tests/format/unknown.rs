//! Kinds and flags that version 1 does not have, under checksums that match.
//!
//! A later release sets a feature bit before it writes one. So without that they are damage, and
//! must never be passed over.

use std::collections::BTreeSet;

use rightlink::gist::Point;
use rightlink::{Damage, Error, Place};
use rightlink_aio::Access;
use rightlink_aio::sim::SimDisk;
use rightlink_wal::{BLOCK_SIZE, BlockHeader, CONTROL_FILE, Control};

use crate::fixture::{open_on, open_simulated, simulated, tiny};

const LOG: &str = "rightlink.log.0";

/// The name in a catalog entry. The tree's kind follows.
const NAME: &[u8] = b"the table";
/// The key of the last put, which is a record by itself.
const KEY: &[u8] = b"the key";
/// How the changes start that make an empty B-link leaf, and an empty GiST.
const LEAF: &[u8] = &[1, 2, 0, 32, 0];
const GIST: &[u8] = &[64, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];

/// A crashed database whose whole history is in the first segment.
struct Specimen {
    sim: SimDisk,
    log: Vec<u8>,
}

impl Specimen {
    fn new() -> Self {
        let live = simulated(1);
        let db = open_simulated(&live, &tiny());
        db.gist::<Point>("the gist").unwrap();
        db.table(str::from_utf8(NAME).unwrap()).unwrap().put(KEY, "value").unwrap();
        db.flush().unwrap();
        let sim = live.fork();
        Self { log: sim.read(LOG).unwrap(), sim }
    }

    fn find(&self, bytes: &[u8]) -> usize {
        self.log.windows(bytes.len()).position(|window| window == bytes).unwrap()
    }

    /// A copy with another byte at `at` in the log.
    fn forge(&self, at: usize, byte: u8) -> SimDisk {
        let (sim, start) = (self.sim.fork(), at - at % BLOCK_SIZE);
        let mut block = self.log[start..][..BLOCK_SIZE].to_vec();
        block[at - start] = byte;
        BlockHeader::reseal(&mut block);
        sim.overwrite(LOG, start as u64, &block).unwrap();
        sim
    }
}

/// `None` if it opens.
fn refusal(sim: &SimDisk, access: Access) -> Option<Damage> {
    match open_on(sim.attach(access).unwrap(), &tiny()).err()? {
        Error::Corrupt(damage) => Some(*damage),
        other => panic!("{other}"),
    }
}

/// The kinds of tree that this build accepts in a catalog.
pub(crate) fn known_tree_kinds() -> BTreeSet<u8> {
    let specimen = Specimen::new();
    let at = specimen.find(NAME) + NAME.len();
    (0..=u8::MAX)
        .filter(|it| refusal(&specimen.forge(at, *it), Access::ReadOnly).is_none())
        .collect()
}

#[test]
fn an_unknown_kind_or_flag_is_damage_wherever_it_is() {
    let specimen = Specimen::new();
    let [name, key, leaf, gist] = [NAME, KEY, LEAF, GIST].map(|bytes| specimen.find(bytes));
    let cases = [
        ("the kind of a record", key - 17, 1, 3),
        ("the top of a record's kind", key - 14, 0, 0x80),
        ("the kind of a part", key - 9, 1, 7),
        ("the code of a B-link change", key - 5, 3, 19),
        ("the code of a GiST change", gist, 64, 68),
        ("a code beyond the GiST's", gist, 64, 80),
        ("the kind of a page", leaf + 1, 2, 4),
        ("the flags of a page", leaf + 2, 0, 2),
        ("the flags of a node", leaf + 20, 0, 0x40),
        ("the state of a GiST page", gist + 24, 0, 3),
        ("the kind of a tree", name + NAME.len(), 1, 5),
    ];
    for (field, at, known, unknown) in cases {
        assert_eq!(specimen.log[at], known, "{field} is not there");
        for access in [Access::ReadOnly, Access::ReadWrite] {
            assert_eq!(refusal(&specimen.forge(at, known), access), None, "{field}");
            let place = refusal(&specimen.forge(at, unknown), access).map(|damage| damage.place);
            assert!(matches!(place, Some(Place::Lsn(_) | Place::Page(1))), "{field}: {place:?}");
        }
    }
}

#[test]
fn a_control_block_that_is_neither_open_nor_closed_is_damage() {
    const CLOSED: usize = 88;
    let Specimen { sim, .. } = Specimen::new();
    let mut block = sim.read(CONTROL_FILE).unwrap()[..BLOCK_SIZE].to_vec();
    block[CLOSED] = 2;
    Control::reseal(&mut block);
    sim.overwrite(CONTROL_FILE, 0, &block.repeat(2)).unwrap();
    assert_eq!(refusal(&sim, Access::ReadWrite).unwrap().file, CONTROL_FILE);
}
