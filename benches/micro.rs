//! The innermost operations: a latch, a search in a page, a checksum and a log append.

#![allow(missing_docs, reason = "Criterion's macros declare public functions")]

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use rightlink::{IoPolicy, PageSize};
use rightlink_aio::Access;
use rightlink_aio::os::OsHost;
use rightlink_bufmgr::Latch;
use rightlink_nbtree::{FORMAT, SampleLeaf};
use rightlink_wal::{Class, Config, Creation, Log, PAYLOAD_SIZE, RecordKind, Stored};

fn latch(criterion: &mut Criterion) {
    let latch = Latch::default();
    criterion.bench_function("latch/shared", |bencher| {
        bencher.iter(|| black_box(&latch).try_lock_shared().then(|| latch.unlock_shared()));
    });
    criterion.bench_function("latch/exclusive", |bencher| {
        bencher.iter(|| black_box(&latch).try_lock_exclusive().then(|| latch.unlock_exclusive()));
    });
}

/// `count` keys like YCSB's, as close together as neighbours among two million are.
fn leaf(count: u64, value: &[u8]) -> (SampleLeaf, Vec<Vec<u8>>) {
    let mut rng = fastrand::Rng::with_seed(1);
    let key = |_| format!("user{:019}", (1 << 62) + rng.u64(..count << 42)).into_bytes();
    let mut keys: Vec<_> = (0..count).map(key).collect();
    keys.sort();
    let leaf = SampleLeaf::new(PageSize::KiB4, &keys, value).expect("they fit");
    rng.shuffle(&mut keys);
    (leaf, keys)
}

fn page(criterion: &mut Criterion) {
    for (count, value) in [(24, &[0; 100][..]), (120, &[0; 4])] {
        let (leaf, keys) = leaf(count, value);
        let mut keys = keys.iter().cycle();
        criterion.bench_function(&format!("page/search among {count}"), |bencher| {
            bencher.iter(|| keys.next().and_then(|key| leaf.find(key)).expect("the key is there"));
        });
    }
    let (leaf, _) = leaf(24, &[0; 100]);
    let mut group = criterion.benchmark_group("page");
    group.throughput(Throughput::Bytes(leaf.bytes().len() as u64));
    group.bench_function("checksum", |bencher| {
        bencher.iter(|| crc32c::crc32c(black_box(leaf.bytes())))
    });
    group.bench_function("verify", |bencher| {
        bencher.iter(|| (FORMAT.verify)(black_box(leaf.bytes())))
    });
    group.finish();
}

/// On a real log, so an append that outruns the device waits for it.
fn log(criterion: &mut Criterion) {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a directory");
    let disk =
        OsHost::open(directory.path(), Access::ReadWrite, IoPolicy::default()).expect("a host");
    let config =
        Config { limit: 64 << 20, first_segment: 16 << 20, buffer: 2 << 20, largest_record: 4096 };
    let open = async {
        Creation::begin(&disk).await?.finish(&config, [0; PAYLOAD_SIZE]).await?;
        let stored = Stored::open(&disk).await?;
        let end = stored.reader().finish().await?;
        Log::resume(stored, end, config).await
    };
    let log = disk.block_on(open).expect("a new log opens");
    let recycler = std::sync::Arc::clone(&log);
    disk.spawn(Box::pin(async move {
        while recycler.checkpoint_wanted().await.is_ok() {
            let _ = recycler.checkpoint(recycler.durable_mark(), [0; PAYLOAD_SIZE]).await;
        }
    }));
    let record = [1; 136];
    criterion.bench_function("log/append 136 bytes", |bencher| {
        bencher.iter(|| {
            while log.append(RecordKind(1), &record, Class::Ordinary).is_err() {
                disk.block_on(log.room(record.len(), Class::Ordinary)).expect("the log works");
            }
        });
    });
    disk.shut_down();
}

criterion_group!(benches, latch, page, log);
criterion_main!(benches);
