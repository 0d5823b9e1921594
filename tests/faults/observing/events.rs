//! The `tracing` events. On the simulated disk they all happen on the test's own thread.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Once;

use rightlink::{Caching, Db};
use rightlink_aio::sim::Fault;
use rightlink_wal::CONTROL_FILE;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use super::crashed;
use crate::fixture::{fill, tiny};
use crate::requests::is_log_write;
use crate::rig::Rig;

#[derive(Debug)]
struct Heard {
    level: Level,
    fields: BTreeMap<&'static str, String>,
}

impl Heard {
    fn number(&self, field: &str) -> u64 {
        self.fields[field].parse().unwrap()
    }
}

thread_local! {
    static HEARD: RefCell<Option<Vec<Heard>>> = const { RefCell::new(None) };
}

/// It is global because `tracing` caches, for all threads, whether anybody wants an event.
struct Listener;

impl Subscriber for Listener {
    fn event(&self, event: &Event<'_>) {
        let mut fields = BTreeMap::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            fields.insert(field.name(), format!("{value:?}"));
        });
        let heard = Heard { level: *event.metadata().level(), fields };
        let _ = HEARD.try_with(|all| all.borrow_mut().as_mut().map(|all| all.push(heard)));
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("rightlink")
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// The events during `work` whose messages start with `start`.
fn hear<T>(start: &str, work: impl FnOnce() -> T) -> (T, Vec<Heard>) {
    static LISTENING: Once = Once::new();
    LISTENING.call_once(|| tracing::subscriber::set_global_default(Listener).unwrap());
    HEARD.set(Some(Vec::new()));
    let (value, mut heard) = (work(), HEARD.take().unwrap());
    heard.retain(|heard| heard.fields["message"].starts_with(start));
    (value, heard)
}

#[test]
fn recovery_announces_its_size_its_progress_and_its_end_and_a_clean_open_nothing() {
    let (rig, _) = crashed();
    let (open, heard) = hear("recover", || rig.open(&tiny()));
    let [first, between @ .., last] = &heard[..] else { panic!("{heard:?}") };
    assert!(heard.iter().all(|heard| heard.level == Level::INFO));
    assert_eq!(first.number("pages"), open.db.stats().pages);
    assert!((8000 * 500..3 * 8000 * 500).contains(&first.number("log_bytes")));
    let percents = Vec::from_iter(between.iter().map(|heard| heard.number("percent")));
    assert!(percents.len() >= 3 && percents.is_sorted_by(|a, b| a < b && *b < 100));
    assert_eq!(last.fields["message"], "recovered");
    drop(open);
    assert!(hear("recover", || rig.open(&tiny())).1.is_empty());
}

#[test]
fn a_checkpoint_tells_how_many_pages_it_wrote() {
    let rig = Rig::new(1);
    let open = rig.open(&tiny().cache_size(1 << 20));
    fill(&open.table(), 0..100, 500);
    let ((), heard) = hear("checkpoint", || open.db.checkpoint().unwrap());
    let [begun, complete] = &heard[..] else { panic!("{heard:?}") };
    assert!(begun.number("redo") > 50_000 && begun.number("redo") == complete.number("redo"));
    assert_eq!(complete.number("pages"), open.db.stats().pages);
}

#[test]
fn each_way_of_making_do_is_a_warning_and_stopping_is_an_error() {
    let levels = |heard: Vec<Heard>| Vec::from_iter(heard.iter().map(|heard| heard.level));
    let rig = Rig::new(1);
    drop(rig.open(&tiny()));
    rig.flip(CONTROL_FILE, 100);
    let (open, heard) = hear("only one copy of the control block", || rig.open(&tiny()));
    assert_eq!(levels(heard), [Level::WARN]);

    let table = open.table();
    rig.sim.set_capacity(rig.sim.used());
    let overwrite = || (0..1000).for_each(|n| table.put("key", [n as u8; 500]).unwrap());
    assert_eq!(levels(hear("the log cannot grow", overwrite).1).first(), Some(&Level::WARN));

    rig.sim.set_faults(|io| is_log_write(io).then_some(Fault::Eio));
    let fail = || table.put("key", "").and_then(|()| open.db.flush()).unwrap_err();
    assert_eq!(levels(hear("writes have stopped", fail).1), [Level::ERROR]);

    // Where the system has no such tmpfs, the file system at hand must raise no false alarm.
    let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let (db, heard) = hear("O_DIRECT is unavailable", || Db::open(directory.path()).unwrap());
    let expected = (db.backend().caching == Caching::Buffered).then_some(Level::WARN);
    assert_eq!(levels(heard), expected.as_slice());
}
