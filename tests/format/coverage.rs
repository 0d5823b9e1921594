//! That the fixtures hold everything that this build can read.
//!
//! The known kinds are found by offering every number to the engine's own decoders. So these tests
//! fail when it learns a new one, until a new fixture has that too.

use std::collections::{BTreeMap, BTreeSet};

use rightlink::gist::{Class, IntSet, Interval, Point, Rect};
use rightlink::inspect::{self, Datum, Fields, Page, PageId, Role};
use rightlink::inventory;
use rightlink_aio::Access;
use rightlink_bufmgr::describe::effects;
use rightlink_bufmgr::record::{ACTION, MOVES, Move, Part};
use rightlink_bufmgr::{DATA_FILE, PageHeader};
use rightlink_wal::{Lsn, Record, RecordKind, Stored};

use crate::files::{CLOSED, CRASHED, Files};
use crate::fixture::{open_on, tiny};
use crate::unknown::known_tree_kinds;

/// `opening`, followed by from none to 63 bytes. Any kind can make sense of one of them.
fn completions(opening: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..64).map(move |len| [opening, &vec![1; len]].concat())
}

fn known_record_kinds() -> BTreeSet<u32> {
    let is_known = |kind: &u32| {
        let record = Record { lsn: Lsn::ZERO, kind: RecordKind(*kind), body: &[] };
        effects(record, |_| unreachable!("it is empty")).iter().all(|it| it.kind != "unknown")
    };
    (0..=u16::MAX.into()).filter(is_known).collect()
}

fn known_part_kinds() -> BTreeSet<u8> {
    let parses = |body: Vec<u8>| Part::all_in(&body).all(|part| part.is_ok());
    (0..=u8::MAX).filter(|kind| completions(&[1, 0, 0, 0, *kind, 0, 0, 0]).any(parses)).collect()
}

fn known_change_codes() -> BTreeSet<u8> {
    let decoders = [rightlink_nbtree::describe::change, rightlink_gist::describe::change];
    let parses = |change: Vec<u8>| decoders.iter().any(|decode| decode(&change).0 != "unknown");
    (0..=u8::MAX).filter(|code| completions(&[*code, 0, 0, 0, 0]).any(parses)).collect()
}

/// Those that are judged otherwise than kind zero, which no stored page has.
fn known_page_kinds() -> BTreeSet<u8> {
    let verdicts = |kind| {
        let mut page = vec![0; 4096];
        PageHeader::of_mut(&mut page).kind = kind;
        [rightlink_nbtree::FORMAT, rightlink_gist::FORMAT].map(|format| (format.verify)(&page))
    };
    (0..=u8::MAX).filter(|kind| verdicts(*kind) != verdicts(0)).collect()
}

/// What recovery finds in a log.
#[derive(Default)]
struct Replay {
    record_kinds: BTreeSet<u32>,
    part_kinds: BTreeSet<u8>,
    /// The changes that are redone: those that no stored image has, to pages that are not freed.
    changes: BTreeMap<PageId, Vec<(Lsn, u8)>>,
}

impl Replay {
    fn of(files: &Files) -> Self {
        let (disk, mut replay) =
            (files.to_disk().attach(Access::ReadOnly).unwrap(), Self::default());
        let mut reader = disk.block_on(Stored::open(&disk)).unwrap().reader();
        while let Some(batch) = disk.block_on(reader.next()).unwrap() {
            batch.records().for_each(|record| replay.note(record.unwrap()));
        }
        replay
    }

    fn note(&mut self, Record { lsn, kind, body }: Record<'_>) {
        self.record_kinds.insert(kind.0);
        match kind {
            ACTION => Part::all_in(body).for_each(|part| self.note_part(lsn, part.unwrap())),
            MOVES => Move::all_in(body).map(Result::unwrap).for_each(|moved| {
                self.changes.entry(moved.page).or_default().retain(|(lsn, _)| *lsn > moved.image);
            }),
            _ => {}
        }
    }

    fn note_part(&mut self, lsn: Lsn, part: Part<'_>) {
        let mut stored = Vec::new();
        part.encode(&mut stored, |_| {});
        self.part_kinds.insert(stored[size_of::<u32>()]);
        match part {
            Part::Change(page, change) | Part::Create(page, .., change) => {
                self.changes.entry(page).or_default().push((lsn, change[0]));
            }
            Part::Free(extent) => self.changes.retain(|page, _| !extent.contains(*page)),
            Part::Relink(..) => {}
        }
    }
}

#[test]
fn recovery_of_the_crashed_fixture_replays_every_kind_of_record_part_and_change() {
    let replay = Replay::of(&Files::unpack(CRASHED));
    assert_eq!(replay.record_kinds, known_record_kinds());
    assert_eq!(replay.part_kinds, known_part_kinds());
    let redone: BTreeSet<_> = replay.changes.into_values().flatten().map(|it| it.1).collect();
    assert_eq!(redone, known_change_codes());
}

/// What a reader finds in a database's pages.
#[derive(Default)]
struct Survey {
    page_kinds: BTreeSet<u8>,
    tree_kinds: BTreeSet<u8>,
    /// Those of orders and classes.
    codes: BTreeSet<String>,
    /// The highest of each tree that the catalog lists.
    levels: BTreeMap<String, u8>,
    /// The names of fields and of states, and a few more that `note` gives.
    traits: BTreeSet<String>,
}

impl Survey {
    fn of(files: &Files) -> Self {
        let options = tiny().cache_size(16 << 20);
        let db = open_on(files.to_disk().attach(Access::ReadOnly).unwrap(), &options).unwrap();
        let (trees, mut survey) = (inventory::trees(&db).unwrap(), Self::default());
        let numbers = (1..2000).filter_map(PageId::new);
        for page in numbers.filter_map(|id| inspect::page(&db, id).unwrap()) {
            let stored = page.slot.map(|slot| &files.0[DATA_FILE][slot as usize * page.size()..]);
            survey.page_kinds.extend(stored.map(|image| PageHeader::of(image).kind));
            match trees.iter().find(|tree| tree.first_page() == page.tree) {
                Some(tree) => {
                    survey.note(&tree.name, tree.kind == inventory::TreeKind::Gist, &page)
                }
                None if page.tree == PageId::FIRST => survey.note_catalog(&page),
                None => drop(survey.traits.insert("unlisted tree".into())),
            }
        }
        survey.codes = trees.into_iter().map(|tree| tree.code).collect();
        survey
    }

    fn note(&mut self, tree: &str, is_gist: bool, page: &Page) {
        if let Role::Node(level) = page.summary().role {
            let highest = self.levels.entry(tree.into()).or_default();
            *highest = level.max(*highest);
        }
        // One page of the map has 292 entries.
        self.traits.extend((page.id.get() >= 292).then(|| "map of two levels".into()));
        self.traits.extend((!page.is_linked).then(|| "loose page".into()));
        let (header, entries) = page.decode();
        for (name, datum) in entries.into_iter().chain([header]).flat_map(|Fields(all)| all) {
            self.traits.insert(match datum {
                Datum::Word(state) if is_gist => format!("gist {state}"),
                Datum::Word(state) => state.into(),
                Datum::Numbers(rows) if rows.len() > 1 => "posting list".into(),
                _ => name.into(),
            });
        }
    }

    fn note_catalog(&mut self, page: &Page) {
        for entry in page.decode().1 {
            match (entry.get("key"), entry.get("value")) {
                (Some(Datum::Bytes(key)), _) if key[0] == 0xff => {
                    self.traits.insert("intent".into())
                }
                (_, Some(Datum::Bytes(value))) => self.tree_kinds.insert(value[0]),
                _ => continue,
            };
        }
    }

    #[track_caller]
    fn assert_has(&self, traits: &[&str]) {
        let lacking: Vec<_> = traits.iter().filter(|it| !self.traits.contains(**it)).collect();
        assert!(lacking.is_empty(), "no page has {lacking:?}");
    }
}

#[test]
fn both_fixtures_have_every_kind_of_tree_page_and_entry() {
    let (tree_kinds, page_kinds) = (known_tree_kinds(), known_page_kinds());
    let built_in = [Point::NAME, Rect::NAME, Interval::NAME, IntSet::NAME];
    let codes = built_in.into_iter().chain(["", "fixture.descending", "fixture.text"]);
    let codes: BTreeSet<_> = codes.map(str::to_owned).collect();
    for fixture in [CLOSED, CRASHED] {
        let survey = Survey::of(&Files::unpack(fixture));
        assert_eq!((&survey.tree_kinds, &survey.page_kinds), (&tree_kinds, &page_kinds));
        assert_eq!(survey.codes, codes);
        let levels = &survey.levels;
        assert!(levels.values().all(|level| *level > 0) && levels["table"] > 1, "{levels:?}");
        survey.assert_has(&["overflow", "key_overflow", "high_key_overflow", "high_key_row"]);
        survey.assert_has(&["prefix", "posting list", "dead", "map of two levels"]);
    }
}

#[test]
fn the_crashed_fixture_has_every_kind_of_unfinished_work() {
    let survey = Survey::of(&Files::unpack(CRASHED));
    survey.assert_has(&["intent", "unlisted tree", "loose page", "half-dead", "incomplete-split"]);
    survey.assert_has(&["gist incomplete-split", "gist deleted"]);
}
