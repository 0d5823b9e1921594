//! The latch alone. A lost wake-up is a deadlock, and a missing ordering a race on the cell; loom
//! reports both.

use std::sync::Arc;

use loom::thread::yield_now;
use rightlink_aio::model::{check, spawn};
use rightlink_aio::sync::AtomicU64;

use super::rig::Watched;
use crate::optimistic::store_words;
use crate::{Glimpse, Latch};

#[derive(Default)]
struct Counter {
    latch: Latch,
    count: Watched,
}

impl Counter {
    fn add(&self) {
        self.latch.lock_exclusive();
        self.count.write();
        self.latch.unlock_exclusive();
    }

    fn get(&self) -> u32 {
        self.latch.lock_shared();
        let count = self.count.read();
        self.latch.unlock_shared();
        count
    }
}

fn start<T: Send + 'static>(
    counter: &Arc<Counter>,
    work: fn(&Counter) -> T,
) -> loom::thread::JoinHandle<T> {
    let counter = Arc::clone(counter);
    spawn(move || work(&counter))
}

#[test]
fn writers_exclude_each_other_and_a_reader_and_all_are_woken() {
    check(2, || {
        let counter = Arc::new(Counter::default());
        let (writer, reader) = (start(&counter, Counter::add), start(&counter, Counter::get));
        counter.add();
        writer.join().unwrap();
        reader.join().unwrap();
        assert_eq!(counter.get(), 2);
    });
}

#[test]
fn the_last_of_two_readers_wakes_the_writer() {
    check(2, || {
        let counter = Arc::new(Counter::default());
        let readers = [(); 2].map(|()| start(&counter, Counter::get));
        counter.add();
        assert!(readers.into_iter().all(|reader| reader.join().unwrap() <= 1));
    });
}

#[test]
fn overlapping_readers_do_not_starve_a_writer() {
    check(2, || {
        let counter = Arc::new(Counter::default());
        counter.latch.lock_shared();
        let writer = start(&counter, Counter::add);
        // Each reader comes before the last has left. Loom gives up if this can go on for ever.
        while counter.latch.try_lock_shared() {
            counter.latch.unlock_shared();
            yield_now();
        }
        counter.latch.unlock_shared();
        assert_eq!(counter.get(), 1, "a later reader went ahead of the writer");
        writer.join().unwrap();
    });
}

#[test]
fn a_glimpse_that_is_valid_shows_one_state_of_the_page() {
    check(4, || {
        let page = Arc::new((Latch::default(), [AtomicU64::new(0), AtomicU64::new(0)]));
        let look = |(latch, words): &(Latch, [AtomicU64; 2])| {
            let glimpse = Glimpse { words, latch, version: latch.version()? };
            Some([glimpse.word(0), glimpse.word(1)]).filter(|_| glimpse.is_valid())
        };
        let glimpsed = Arc::clone(&page);
        let reader = spawn(move || look(&glimpsed));
        let (latch, words) = &*page;
        for byte in 1..=2 {
            latch.lock_exclusive();
            store_words(words, &[byte; 16]);
            latch.unlock_exclusive();
        }
        let seen = reader.join().unwrap();
        assert!(seen.is_none_or(|[first, second]| first == second), "a torn read passed");
        assert_eq!(look(&page), Some([[2; 8]; 2]));
    });
}
