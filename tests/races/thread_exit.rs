//! Calls from a thread that is ending.

use std::cell::RefCell;
use std::thread;

use rightlink::{Db, Table};

use crate::fixture::scratch;

struct WritesWhenDropped(Table);

impl Drop for WritesWhenDropped {
    fn drop(&mut self) {
        self.0.put("last", "words").unwrap();
    }
}

#[test]
fn a_thread_local_can_write_from_its_destructor() {
    thread_local!(static BUFFERED: RefCell<Option<WritesWhenDropped>> = const { RefCell::new(None) });
    let directory = scratch();
    let table = Db::open(directory.path()).unwrap().table("t").unwrap();
    let writer = table.clone();
    let work = move || {
        // Set before the engine's own thread-locals, so dropped after them.
        BUFFERED.set(Some(WritesWhenDropped(writer.clone())));
        writer.put("first", "words").unwrap();
    };
    thread::spawn(work).join().unwrap();
    assert_eq!(table.get("last").unwrap().unwrap(), b"words");
}
