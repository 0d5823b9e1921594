//! Statistics, against what the simulated disk saw.

use std::time::Duration;

use futures_util::future::try_join_all;
use rightlink::{Durability, Stats};
use rightlink_aio::sim::{Hold, Io};

use crate::fixture::{fill, key, shuffled, tiny};
use crate::requests::is_log_write;
use crate::rig::{Open, Rig, Started};

const DELAY: Duration = Duration::from_secs(5);

#[test]
fn rates_are_absent_until_there_is_something_to_divide_by() {
    let stats = Rig::new(1).open(&tiny()).db.stats();
    assert_eq!([stats.hit_rate(), stats.group_size(), stats.write_amplification()], [None; 3]);
    assert_eq!(stats.read_latency.quantile(0.5), None);
}

#[test]
fn the_hit_rate_and_the_evictions_follow_the_size_of_the_cache() {
    let rig = Rig::new(1);
    // Each value has a leaf to itself, or shares it with one other.
    fill(&rig.open(&tiny()).table(), 0..2000, 1500);
    let stats_after = |cache_size, rounds| {
        let open = rig.open(&tiny().cache_size(cache_size));
        let table = open.table();
        (0..rounds).flat_map(|seed| shuffled(seed, 2000)).for_each(|n| _ = table.get(key(n)));
        open.db.stats()
    };
    let roomy = stats_after(16 << 20, 5);
    assert_eq!((roomy.page_reads, roomy.evictions), (roomy.pages, 0));
    assert!((0.89..0.91).contains(&roomy.hit_rate().unwrap()), "{roomy:?}");
    let tight = stats_after(400 << 10, 2);
    assert!((0.03..0.15).contains(&tight.hit_rate().unwrap()), "{tight:?}");
    assert!((tight.page_reads - tight.cache_pages..tight.page_reads).contains(&tight.evictions));
    assert_eq!(tight.read_latency.count(), tight.page_reads);
}

#[test]
fn the_group_size_is_one_for_a_lone_writer_and_large_for_many() {
    let rig = Rig::new(1);
    let options = tiny().durability(Durability::Sync);
    let open = rig.open(&options);
    fill(&open.table(), 0..100, 10);
    assert!((1.0..1.1).contains(&open.db.stats().group_size().unwrap()));
    drop(open);

    let open = rig.open(&options);
    let table = open.table();
    table.get(key(0)).unwrap();
    open.disk
        .block_on(try_join_all((0..60).map(|n| table.put_async(key(n), "0123456789"))))
        .unwrap();
    // The first two flush alone, and the rest together. The second may be served with either.
    let stats = open.db.stats();
    assert_eq!((stats.log_flushes, stats.commit_latency.count()), (3, 60));
    assert!((20.0..=30.0).contains(&stats.group_size().unwrap()), "{stats:?}");
}

#[test]
fn every_byte_written_is_counted_and_small_durable_commits_are_amplified_most() {
    let amplification = |durability, len: usize| {
        let rig = Rig::new(1);
        let open = rig.open(&tiny().cache_size(8 << 20).durability(durability));
        fill(&open.table(), 0..2000, len);
        open.db.checkpoint().unwrap();
        rig.idle();
        let stats = open.db.stats();
        let written: u64 =
            rig.traffic.lock().submitted.iter().filter(|io| io.is_write()).map(|io| io.len).sum();
        assert_eq!(stats.bytes_written, written);
        let put = 2000 * (key(0).len() + len) as u64;
        assert!((put..put * 3 / 2).contains(&stats.bytes_changed), "{stats:?}");
        stats.write_amplification().unwrap()
    };
    // A whole block of log for 140 bytes, against once in the log and once in a page.
    assert!((25.0..40.0).contains(&amplification(Durability::Sync, 100)));
    assert!((2.0..3.5).contains(&amplification(Durability::Deferred, 1000)));
}

/// Runs `call` while the disk takes [`DELAY`] over the requests that `chosen` picks.
fn delayed<T: Send + 'static>(
    (rig, open): (&Rig, &Open),
    chosen: fn(&Io) -> bool,
    call: impl Future<Output = T> + Send + 'static,
) -> Stats {
    rig.sim.hold(Hold::BeforeEffect, chosen);
    let started = Started::on(&open.disk, call);
    rig.run_until(|| !rig.sim.held().is_empty());
    open.disk.block_on(open.disk.sleep(DELAY));
    rig.sim.release_all();
    started.finish(rig);
    open.db.stats()
}

#[test]
fn a_slow_read_and_a_slow_flush_show_in_their_own_histograms() {
    let rig = Rig::new(1);
    fill(&rig.open(&tiny()).table(), 0..100, 10);
    let open = rig.open(&tiny().durability(Durability::Sync));
    let slow = |stats: Stats| {
        [stats.read_latency, stats.flush_latency, stats.commit_latency].map(|latencies| {
            assert!(latencies.quantile(1.0) < Some(DELAY * 102 / 100));
            latencies.buckets().filter(|(took, _)| *took >= DELAY).map(|(_, n)| n).sum::<u64>()
        })
    };
    let table = open.table();
    let get = async move { table.get_async(key(1)).await };
    assert_eq!(slow(delayed((&rig, &open), Io::is_read, get)), [1, 0, 0]);
    fill(&open.table(), 100..110, 10);
    let table = open.table();
    let stats = delayed((&rig, &open), is_log_write, async move { table.put_async("", "").await });
    assert_eq!((stats.flush_latency.count(), stats.commit_latency.count()), (11, 11));
    assert_eq!(slow(stats), [1, 1, 1]);
}
