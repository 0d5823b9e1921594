//! Random operations on every kind of index agree with a sorted set, with a tiny cache.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use futures_executor::block_on_stream;
use parking_lot::Mutex;
use proptest::prelude::*;
use rightlink::{Db, Error, Index, IndexOptions, KeyOrder};

use crate::fixture::{assert_settles_at, checked, open_simulated, scratch, simulated};
use crate::strategy::{Key, Style, bound, call, config, key, options};

#[derive(Clone, Copy, Debug)]
enum Order {
    Bytewise,
    /// Sorts as the complemented bytes would.
    Complemented,
    /// Ignores each byte's lowest bit, so that different bytes can be one key.
    Blurred,
}

impl Order {
    /// Bytes that sort bytewise as `key` does in this order.
    fn canonical(self, key: &[u8]) -> Vec<u8> {
        key.iter().map(|byte| self.map(*byte)).collect()
    }

    fn map(self, byte: u8) -> u8 {
        match self {
            Self::Bytewise => byte,
            Self::Complemented => !byte,
            Self::Blurred => byte | 1,
        }
    }
}

impl KeyOrder for Order {
    fn name(&self) -> &str {
        "test order"
    }

    fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        // Long keys mostly differ at their ends, and byte by byte this test would take minutes.
        let same =
            64 * a.chunks_exact(64).zip(b.chunks_exact(64)).take_while(|(a, b)| a == b).count();
        self.canonical(&a[same..a.len().min(b.len() + 1)])
            .cmp(&self.canonical(&b[same..b.len().min(a.len() + 1)]))
    }

    fn equal_keys_are_identical(&self) -> bool {
        matches!(self, Self::Complemented)
    }
}

#[derive(Clone, Copy, Debug)]
struct Kind {
    unique: bool,
    order: Order,
}

#[derive(Clone, Debug)]
enum Op {
    Insert(Key, u64),
    /// One key, with rows from the first by steps of the second.
    InsertRows(Key, u64, u64, u16),
    /// Many keys with one stem.
    InsertKeys(Key, u16),
    /// So many entries from this key on.
    Remove(Key, u8),
    /// The rows with this remainder modulo five die, for a handle that asks.
    Kill(u64),
    BulkDelete(u64),
    DeleteRange(Bound<Key>, Bound<Key>),
    Rows(Key),
    Range(Bound<Key>, Bound<Key>, Vec<bool>),
    Reload,
    Vacuum,
    Compact,
    Reopen,
}

fn op() -> impl Strategy<Value = Op> {
    let row =
        || prop_oneof![4 => 0..50u64, 4 => 0..100_000u64, 1 => any::<u64>(), 1 => Just(u64::MAX)];
    let stride = prop::sample::select(vec![1, 7, 300, u64::MAX - 2, 0x9e37_79b9_7f4a_7c15]);
    prop_oneof![
        30 => (key(), row()).prop_map(|(key, row)| Op::Insert(key, row)),
        8 => (key(), row(), stride, 1..500u16).prop_map(|(key, row, step, count)| Op::InsertRows(key, row, step, count)),
        4 => (key(), 1..200u16).prop_map(|(key, count)| Op::InsertKeys(key, count)),
        8 => (key(), any::<u8>()).prop_map(|(key, count)| Op::Remove(key, count)),
        2 => (0..5u64).prop_map(Op::Kill),
        1 => (0..5u64).prop_map(Op::BulkDelete),
        1 => (bound(), bound()).prop_map(|(low, high)| Op::DeleteRange(low, high)),
        6 => key().prop_map(Op::Rows),
        3 => (bound(), bound(), prop::collection::vec(any::<bool>(), 1..8)).prop_map(|(low, high, turns)| Op::Range(low, high, turns)),
        2 => prop_oneof![Just(Op::Reload), Just(Op::Vacuum), Just(Op::Compact), Just(Op::Reopen)],
    ]
}

/// The live entries, by canonical key. The index may hold dead ones as well, and must never show them.
type Live = Arc<Mutex<BTreeSet<(Arc<[u8]>, u64)>>>;

struct Run {
    kind: Kind,
    style: Style,
    db: Db,
    index: Index,
    live: Live,
    /// Whether the index may hold entries that are not live.
    has_dead: bool,
}

impl Run {
    fn open(db: Db, kind: Kind, style: Style, live: Live, has_dead: bool) -> Self {
        let known = Arc::clone(&live);
        let options = IndexOptions::new().unique(kind.unique).liveness(move |key, row| {
            known.lock().contains(&(kind.order.canonical(key).into(), row))
        });
        let options = if matches!(kind.order, Order::Bytewise) {
            options
        } else {
            options.ordered_by(kind.order)
        };
        Self { index: db.index_with("model", &options).unwrap(), kind, style, db, live, has_dead }
    }

    fn apply(&mut self, op: &Op) {
        let (style, order, index) = (self.style, self.kind.order, self.index.clone());
        let short = |key: &Key| Key { stem: key.stem.min(2100), end: key.end.clone() };
        let both = |low: &Bound<Key>, high: &Bound<Key>| {
            let given = (low.as_ref().map(Key::bytes), high.as_ref().map(Key::bytes));
            (
                (
                    given.0.as_ref().map(|key| order.canonical(key)),
                    given.1.as_ref().map(|key| order.canonical(key)),
                ),
                given,
            )
        };
        match op {
            Op::Insert(key, row) => self.insert(&key.bytes(), *row),
            Op::InsertRows(key, first, step, count) => {
                let (key, count) =
                    (short(key).bytes(), if key.stem > 300 { count / 4 } else { *count });
                (0..u64::from(count)).for_each(|number| {
                    self.insert(&key, first.wrapping_add(step.wrapping_mul(number)))
                });
            }
            Op::InsertKeys(key, count) => {
                (0..*count).for_each(|number| {
                    self.insert(
                        &[&short(key).bytes()[..], &number.to_be_bytes()].concat(),
                        number.into(),
                    )
                });
            }
            Op::Remove(key, count) => {
                let entries: Vec<_> =
                    index.range(key.bytes()..).take((*count).into()).map(Result::unwrap).collect();
                for (key, row) in entries {
                    assert!(
                        call!(style, index, remove | remove_async(&key, row)).unwrap()
                            && !index.remove(&key, row).unwrap()
                    );
                    assert!(self.live.lock().remove(&(order.canonical(&key).into(), row)));
                }
            }
            Op::Kill(remainder) => {
                self.live.lock().retain(|(_, row)| row % 5 != *remainder);
                self.has_dead = true;
            }
            Op::BulkDelete(remainder) => {
                self.live.lock().retain(|(_, row)| row % 5 != *remainder);
                let (live, before) = (self.live.lock().clone(), index.len().unwrap());
                let is_dead = |key: &[u8], row| !live.contains(&(order.canonical(key).into(), row));
                let removed =
                    call!(style, index, bulk_delete | bulk_delete_async(is_dead)).unwrap();
                assert_eq!(before - removed, live.len() as u64);
                self.has_dead = false;
            }
            Op::DeleteRange(low, high) => {
                let (canonical, given) = both(low, high);
                let expected = self
                    .live
                    .lock()
                    .extract_if(.., |(key, _)| canonical.contains(&key.to_vec()))
                    .count() as u64;
                let removed =
                    call!(style, index, delete_range | delete_range_async(given.clone())).unwrap();
                assert!(removed == expected || (self.has_dead && removed > expected));
            }
            Op::Rows(key) => {
                let expected = self.rows_of(&key.bytes());
                assert!(index.rows(key.bytes()).map(Result::unwrap).eq(expected.iter().copied()));
                let backward: Vec<_> = match style {
                    Style::Blocking => index.rows(key.bytes()).rev().collect(),
                    Style::Async => block_on_stream(index.rows_async(key.bytes()).rev()).collect(),
                };
                assert!(backward.into_iter().map(Result::unwrap).eq(expected.into_iter().rev()));
            }
            Op::Range(low, high, turns) => {
                let (canonical, given) = both(low, high);
                self.range(canonical, given, turns);
            }
            Op::Reload => {
                let entries: Vec<_> = index.range(..).map(Result::unwrap).collect();
                index.delete_range(..).unwrap();
                assert_eq!(index.bulk_load(entries).unwrap(), self.live.lock().len() as u64);
                self.has_dead = false;
            }
            Op::Vacuum => self.db.vacuum().unwrap(),
            Op::Compact => self.db.compact().unwrap(),
            Op::Reopen => unreachable!("it ends a run"),
        }
        let (len, live) = (index.len().unwrap(), self.live.lock().len() as u64);
        assert!(
            len == live || (self.has_dead && len > live),
            "{len} entries for {live} after {op:?}"
        );
    }

    fn rows_of(&self, key: &[u8]) -> Vec<u64> {
        let key: Arc<[u8]> = self.kind.order.canonical(key).into();
        self.live
            .lock()
            .range((Arc::clone(&key), 0)..=(key, u64::MAX))
            .map(|(_, row)| *row)
            .collect()
    }

    fn insert(&self, key: &[u8], row: u64) {
        let rival = self
            .kind
            .unique
            .then(|| self.rows_of(key).into_iter().find(|other| *other != row))
            .flatten();
        match call!(self.style, self.index, insert | insert_async(key, row)) {
            Ok(is_new) if rival.is_none() => {
                let was_absent =
                    self.live.lock().insert((self.kind.order.canonical(key).into(), row));
                assert!(is_new == was_absent || (self.has_dead && was_absent));
            }
            outcome => assert!(
                matches!(outcome, Err(Error::Duplicate { row, .. }) if Some(row) == rival),
                "{outcome:?}"
            ),
        }
    }

    fn range(
        &self,
        canonical: impl RangeBounds<Vec<u8>>,
        given: (Bound<Vec<u8>>, Bound<Vec<u8>>),
        turns: &[bool],
    ) {
        let live = self.live.lock().clone();
        let mut expected = live
            .into_iter()
            .map(|(key, row)| (key.to_vec(), row))
            .filter(|(key, _)| canonical.contains(key));
        let mut cursor = self.index.cursor(given);
        for &front in turns.iter().cycle() {
            let (actual, wanted) = match front {
                true => (call!(self.style, cursor, next | next_async()), expected.next()),
                false => {
                    (call!(self.style, cursor, next_back | next_back_async()), expected.next_back())
                }
            };
            assert!(
                actual.unwrap().map(|(key, row)| (self.kind.order.canonical(key), row)) == wanted
            );
            if wanted.is_none() {
                break;
            }
        }
    }
}

fn agrees(ops: &[Op], kind: Kind, style: Style, open: impl Fn() -> Db) {
    let (live, mut has_dead) = (Live::default(), false);
    for life in ops.split(|op| matches!(op, Op::Reopen)) {
        let mut run = Run::open(open(), kind, style, Arc::clone(&live), has_dead);
        life.iter().for_each(|op| run.apply(op));
        run.range(.., (Bound::Unbounded, Bound::Unbounded), &[true]);
        assert_eq!(checked(&run.db).entries, run.index.len().unwrap());
        has_dead = run.has_dead;
    }
    let db = open();
    db.drop_index("model").unwrap();
    assert_settles_at(&db, 2);
}

fn ops() -> impl Strategy<Value = Vec<Op>> {
    prop::collection::vec(op(), 100..250)
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn an_index_on_real_files_agrees_with_a_set(blocking: bool, options in options(), ops in ops()) {
        let (directory, style) = (scratch(), if blocking { Style::Blocking } else { Style::Async });
        agrees(&ops, Kind { unique: false, order: Order::Bytewise }, style, || options.open(directory.path()).unwrap());
    }

    #[test]
    fn unique_and_custom_ordered_indexes_agree_with_a_set(seed: u64, options in options(), ops in ops()) {
        use Order::{Blurred, Bytewise, Complemented};
        for (unique, order) in [(true, Bytewise), (true, Blurred), (false, Blurred), (false, Complemented)] {
            let sim = simulated(seed);
            agrees(&ops, Kind { unique, order }, Style::Blocking, || open_simulated(&sim, &options));
        }
    }
}
