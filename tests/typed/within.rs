//! Typed calls in snapshots, transactions and batches, against a model.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use fastrand::Rng;
use futures_executor::{block_on, block_on_stream};
use rightlink::typed::{Index, Key, Reader, Table, Writer};
use rightlink::{Error, IndexOptions};

use crate::fixture::{
    Name, all, assert_scans, assert_streams, borrowed, either, name, names, open,
};

#[derive(Clone, Default)]
struct Model {
    values: BTreeMap<Name, u64>,
    rows: BTreeSet<(Name, u64)>,
}

struct Trees {
    table: Table<Name, u64>,
    index: Index<Name>,
}

impl Trees {
    fn change(&self, writer: &mut impl Writer, model: &mut Model, rng: &mut Rng) {
        let Self { table, index } = self;
        for _ in 0..60 {
            let (key, number, is_async) = (name(rng), rng.u64(..3), rng.bool());
            table.put_in(writer, key.borrowed(), number).unwrap();
            either!(is_async, index.insert_in / insert_in_async(writer, key.borrowed(), number));
            model.values.insert(key.clone(), number);
            model.rows.insert((key, number));
            if rng.u8(..3) == 0 {
                let (key, row) = rng.choice(&model.rows).unwrap().clone();
                table.delete_in(writer, key.borrowed()).unwrap();
                either!(is_async, index.remove_in / remove_in_async(writer, key.borrowed(), row));
                model.values.remove(&key);
                model.rows.remove(&(key, row));
            }
        }
    }

    fn assert_equal(&self, reader: &impl Reader, model: &Model, rng: &mut Rng) {
        let Self { table, index } = self;
        for _ in 0..20 {
            let (key, range, is_async) = (name(rng), names(rng), rng.bool());
            let value = either!(is_async, table.get_in / get_in_async(reader, key.borrowed()));
            assert_eq!(value.as_ref(), model.values.get(&key));
            let rows = Vec::from_iter(model.rows.iter().filter(|it| it.0 == key).map(|it| it.1));
            assert_eq!(all(index.rows_in(reader, key.borrowed())), rows);
            assert_eq!(all(block_on_stream(index.rows_in_async(reader, key.borrowed()))), rows);

            let kept = |keep: &dyn Fn(&Name) -> bool| -> (Vec<_>, Vec<_>) {
                let (values, rows) = (model.values.clone().into_iter(), model.rows.iter().cloned());
                (values.filter(|it| keep(&it.0)).collect(), rows.filter(|it| keep(&it.0)).collect())
            };
            let (values, rows) = kept(&|other| range.contains(other));
            assert_scans(|| table.range_in(reader, borrowed(&range)), &values, &range);
            assert_streams(|| table.range_in_async(reader, borrowed(&range)), &values, &range);
            assert_scans(|| index.range_in(reader, borrowed(&range)), &rows, &range);
            assert_streams(|| index.range_in_async(reader, borrowed(&range)), &rows, &range);

            let (values, rows) = kept(&|other| other.1 >= key.1);
            assert_scans(|| table.select_in(reader, |it| it.ge::<1>(key.1)), &values, &key);
            assert_streams(|| table.select_in_async(reader, |it| it.ge::<1>(key.1)), &values, &key);
            assert_scans(|| index.select_in(reader, |it| it.ge::<1>(key.1)), &rows, &key);
            assert_streams(|| index.select_in_async(reader, |it| it.ge::<1>(key.1)), &rows, &key);
        }
    }
}

#[test]
fn a_transaction_reads_its_own_writes_and_a_snapshot_none_that_came_later() {
    let ((_directory, db), mut rng, mut model) = (open(), Rng::with_seed(1), Model::default());
    let (table, index) = (db.table("t").unwrap().typed(), db.index("i").unwrap().typed());
    let trees = Trees { table, index };
    for _ in 0..3 {
        let (snapshot, before, mut tx) = (db.snapshot(), model.clone(), db.begin());
        trees.change(&mut tx, &mut model, &mut rng);
        trees.assert_equal(&tx, &model, &mut rng);
        trees.assert_equal(&db.snapshot(), &before, &mut rng);
        tx.commit().unwrap();

        let mut batch = db.batch();
        trees.change(&mut batch, &mut model, &mut rng);
        batch.commit().unwrap();
        trees.assert_equal(&db.snapshot(), &model, &mut rng);
        trees.assert_equal(&snapshot, &before, &mut rng);
    }
}

#[test]
fn a_typed_read_conflicts_with_a_later_write() {
    let (_directory, db) = open();
    let stock = db.table("stock").unwrap().typed::<String, u32>();
    let mut tx = db.begin();
    assert_eq!(stock.get_in(&tx, "pear").unwrap(), None);
    stock.put_in(&mut tx, "plum", 1).unwrap();
    stock.put("pear", 2).unwrap();
    assert!(matches!(tx.commit(), Err(Error::Conflict)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_with_borrowed_keys_can_be_spawned() {
    let (_directory, db) = open();
    let table = db.table("t").unwrap().typed::<(String, String), u64>();
    let unique = IndexOptions::new().unique(true);
    let index = db.index_with("i", &unique).unwrap().typed::<(String, String)>();
    let task = tokio::spawn(async move {
        db.transaction_async(async |tx| {
            let last = String::from("Lovelace");
            let row = table.get_in_async(tx, ("Ada", &last)).await?.unwrap_or(1);
            index.insert_in_async(tx, ("Ada", &last), row).await?;
            index.insert_in_async(tx, ("Ada", &last), row + 1).await
        })
        .await
    });
    assert!(matches!(task.await.unwrap(), Err(Error::Duplicate { row: 1, .. })));
}
