//! Random operations agree with a `BTreeMap`, blocking and async, with a tiny cache.

use std::ops::{Bound, RangeBounds};

use futures_executor::{block_on, block_on_stream};
use proptest::prelude::*;
use rightlink::{Db, IoPolicy, Table};
use rightlink_aio::sim::SimDisk;

use crate::fixture::{
    Model, Visits, assert_holds, assert_same, assert_settles_at, checked, noise, scratch,
};
use crate::strategy::{Key, Style, bound, call, config, key, options};

#[derive(Clone, Copy, Debug)]
struct Value {
    seed: u64,
    len: usize,
}

impl Value {
    /// Values of one length differ in one stretch, as a record with one field changed would.
    fn bytes(self) -> Vec<u8> {
        let mut bytes = noise(0, self.len);
        let at = self.seed as usize % self.len.max(1);
        let stretch = &mut bytes[at..self.len.min(at + 40)];
        stretch.copy_from_slice(&noise(self.seed, stretch.len()));
        bytes
    }
}

#[derive(Clone, Debug)]
enum Op {
    Put(Key, Value),
    /// Many keys that share a stem, in ascending order.
    PutRun(Key, u16, Value),
    Get(Key),
    GetMany(Vec<Key>),
    /// The first key present from this one on, so that it usually hits.
    Delete(Key),
    DeleteRun(Key, u8),
    Swap {
        key: Key,
        expect_right: bool,
        new: Option<Value>,
    },
    /// Each `true` takes from the front, and each `false` from the back.
    Range(Bound<Key>, Bound<Key>, Vec<bool>),
    Prefix(Key),
    Ends,
    DeleteRange(Bound<Key>, Bound<Key>),
    /// Empties the table, and loads what it held.
    Reload,
    Vacuum,
    Compact,
    Checkpoint,
    Reopen,
}

fn value() -> impl Strategy<Value = Value> {
    let len = prop_oneof![
        100 => 0..40usize,
        100 => prop::sample::select(vec![0, 100, 1000]),
        60 => 1000..9000usize,
        10 => 9000..200_000usize,
        1 => (1usize << 20)..(6 << 20),
    ];
    (any::<u64>(), len).prop_map(|(seed, len)| Value { seed, len })
}

fn op() -> impl Strategy<Value = Op> {
    let turns = prop::collection::vec(any::<bool>(), 1..8);
    let swap = (key(), any::<bool>(), prop::option::of(value()));
    prop_oneof![
        40 => (key(), value()).prop_map(|(key, value)| Op::Put(key, value)),
        3 => (key(), 1..400u16, value()).prop_map(|(key, count, value)| Op::PutRun(key, count, value)),
        8 => key().prop_map(Op::Get),
        2 => prop::collection::vec(key(), 0..60).prop_map(Op::GetMany),
        8 => key().prop_map(Op::Delete),
        2 => (key(), any::<u8>()).prop_map(|(key, count)| Op::DeleteRun(key, count)),
        8 => swap.prop_map(|(key, expect_right, new)| Op::Swap { key, expect_right, new }),
        3 => (bound(), bound(), turns).prop_map(|(low, high, turns)| Op::Range(low, high, turns)),
        1 => key().prop_map(Op::Prefix),
        2 => Just(Op::Ends),
        1 => (bound(), bound()).prop_map(|(low, high)| Op::DeleteRange(low, high)),
        1 => prop_oneof![Just(Op::Reload), Just(Op::Vacuum), Just(Op::Compact)],
        1 => Just(Op::Checkpoint),
        1 => Just(Op::Reopen),
    ]
}

struct Run<'a> {
    style: Style,
    table: &'a Table,
    model: &'a mut Model,
}

impl Run<'_> {
    fn apply(&mut self, op: &Op) {
        let (style, table) = (self.style, self.table);
        match op {
            Op::Put(key, value) => self.put(key.bytes(), value.bytes()),
            Op::PutRun(key, count, value) => {
                let (stem, value) = (key.stem.min(5000), Value { len: value.len % 1500, ..*value });
                for number in 0..*count {
                    let end = [&key.end[..], &number.to_be_bytes()].concat();
                    self.put(Key { stem, end }.bytes(), value.bytes());
                }
            }
            Op::Get(key) => {
                for key in [key.bytes(), self.near(key)] {
                    assert!(
                        call!(style, table, get | get_async(&key)).unwrap().as_ref()
                            == self.model.get(&key)
                    );
                }
            }
            Op::GetMany(keys) => {
                let keys: Vec<_> =
                    keys.iter().flat_map(|key| [key.bytes(), self.near(key)]).collect();
                let values = call!(style, table, get_many | get_many_async(&keys)).unwrap();
                assert!(
                    values
                        .iter()
                        .map(Option::as_ref)
                        .eq(keys.iter().map(|key| self.model.get(key)))
                );
            }
            Op::Delete(key) => {
                [self.near(key), key.bytes()].into_iter().for_each(|key| self.delete(key))
            }
            Op::DeleteRun(key, count) => (0..*count).for_each(|_| self.delete(self.near(key))),
            Op::Swap { key, expect_right, new } => {
                self.swap(self.near(key), *expect_right, new.map(Value::bytes))
            }
            Op::Range(low, high, turns) => {
                self.range((low.as_ref().map(Key::bytes), high.as_ref().map(Key::bytes)), turns);
            }
            Op::Prefix(key) => {
                let prefix = key.bytes();
                let expected = self.model.iter().filter(|(key, _)| key.starts_with(&prefix));
                match style {
                    Style::Blocking => assert_same(table.prefix(&prefix), expected),
                    Style::Async => assert_same(
                        block_on_stream(table.prefix_async(&prefix).rev()),
                        expected.rev(),
                    ),
                }
            }
            Op::Ends => {
                let first = call!(style, table, first | first_async()).unwrap();
                assert_same(first.into_iter().map(Ok), self.model.first_key_value().into_iter());
                let last = call!(style, table, last | last_async()).unwrap();
                assert_same(last.into_iter().map(Ok), self.model.last_key_value().into_iter());
            }
            Op::DeleteRange(low, high) => {
                let bounds = (low.as_ref().map(Key::bytes), high.as_ref().map(Key::bytes));
                let expected = self.model.extract_if(.., |key, _| bounds.contains(key)).count();
                assert_eq!(
                    call!(style, table, delete_range | delete_range_async(bounds.clone())).unwrap(),
                    expected as u64
                );
            }
            Op::Reload => {
                assert_eq!(table.delete_range(..).unwrap(), self.model.len() as u64);
                assert_eq!(table.bulk_load(self.model.iter()).unwrap(), self.model.len() as u64);
            }
            Op::Vacuum | Op::Compact | Op::Checkpoint | Op::Reopen => {
                unreachable!("these act on the database")
            }
        }
    }

    fn near(&self, key: &Key) -> Vec<u8> {
        self.model.range(key.bytes()..).next().map_or_else(|| key.bytes(), |(key, _)| key.clone())
    }

    fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        call!(self.style, self.table, put | put_async(&key, &value)).unwrap();
        self.model.insert(key, value);
    }

    fn delete(&mut self, key: Vec<u8>) {
        let existed = call!(self.style, self.table, delete | delete_async(&key)).unwrap();
        assert_eq!(existed, self.model.remove(&key).is_some());
    }

    fn swap(&mut self, key: Vec<u8>, expect_right: bool, new: Option<Vec<u8>>) {
        let current = self.model.get(&key).cloned();
        let mut expected = current.clone();
        if !expect_right {
            match expected.as_mut().and_then(|bytes| bytes.last_mut()) {
                Some(last) => *last ^= 1,
                None => expected = expected.xor(Some(Vec::new())),
            }
        }
        let (expected, value) = (expected.as_deref(), new.as_deref());
        match call!(
            self.style,
            self.table,
            compare_and_swap | compare_and_swap_async(&key, expected, value)
        )
        .unwrap()
        {
            Err(mismatch) => assert!(!expect_right && mismatch.current == current),
            Ok(()) => {
                assert!(expect_right);
                match new {
                    Some(new) => self.model.insert(key, new),
                    None => self.model.remove(&key),
                };
            }
        }
    }

    fn range(&self, bounds: (Bound<Vec<u8>>, Bound<Vec<u8>>), turns: &[bool]) {
        let mut expected = self.model.iter().filter(|(key, _)| bounds.contains(*key));
        let mut cursor = self.table.cursor(bounds.clone());
        for &front in turns.iter().cycle() {
            let (actual, wanted) = match front {
                true => (call!(self.style, cursor, next | next_async()).unwrap(), expected.next()),
                false => (
                    call!(self.style, cursor, next_back | next_back_async()).unwrap(),
                    expected.next_back(),
                ),
            };
            assert!(actual == wanted.map(|(key, value)| (&key[..], &value[..])));
            if wanted.is_none() {
                break;
            }
        }
        assert!(cursor.next().unwrap().is_none() && cursor.next_back().unwrap().is_none());
    }
}

fn agrees(ops: &[Op], style: Style, open: impl Fn() -> Db) {
    let mut model = Model::new();
    for life in ops.split(|op| matches!(op, Op::Reopen)) {
        let db = open();
        let table = call!(style, db, table | table_async("model")).unwrap();
        for op in life {
            match op {
                Op::Checkpoint => call!(style, db, checkpoint | checkpoint_async()).unwrap(),
                Op::Vacuum => call!(style, db, vacuum | vacuum_async()).unwrap(),
                Op::Compact => call!(style, db, compact | compact_async()).unwrap(),
                op => Run { style, table: &table, model: &mut model }.apply(op),
            }
        }
        assert_eq!(checked(&db).entries, model.len() as u64);
        call!(style, db, close | close_async()).unwrap();
    }
    let db = open();
    assert_holds(&db.table("model").unwrap(), &model);
    // Whatever the operations left behind, none of it may outlive the table.
    db.drop_table("model").unwrap();
    // The catalog's meta page and root.
    assert_settles_at(&db, 2);
}

fn ops() -> impl Strategy<Value = Vec<Op>> {
    prop::collection::vec(op(), 200..500)
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn blocking_calls_agree_with_a_btreemap(options in options(), ops in ops()) {
        let directory = scratch();
        agrees(&ops, Style::Blocking, || options.open(directory.path()).unwrap());
    }

    #[test]
    fn async_calls_agree_with_a_btreemap(ops in ops(), options in options()) {
        let directory = scratch();
        agrees(&ops, Style::Async, || block_on(options.open_async(directory.path())).unwrap());
    }

    #[test]
    fn worker_threads_agree_with_a_btreemap(blocking: bool, options in options(), ops in ops()) {
        let (directory, options) = (scratch(), options.io_policy(IoPolicy::Threads));
        let style = if blocking { Style::Blocking } else { Style::Async };
        agrees(&ops, style, || options.open(directory.path()).unwrap());
    }

    #[test]
    fn the_simulated_disk_agrees_with_a_btreemap(seed: u64, options in options(), ops in ops()) {
        let (sim, visits) = (SimDisk::new(seed), Visits::default());
        agrees(&ops, Style::Blocking, || visits.open_simulated(&sim, &options));
        prop_assert!(visits.count(rightlink_nbtree::points::NEW_ROOT) > 0);
    }
}
