//! The write-ordering monitor.
//!
//! It decodes what the engine writes, keeps its own account of what recovery would rely on, and
//! objects the moment that a write would endanger that. So a missing sync is found at once, without
//! waiting for the one power cut that would show it.

mod control;
mod log;
mod pages;

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rightlink_aio::OpenMode;
use rightlink_aio::sim::{Call, Crash, Io, Observer, View};
use rightlink_bufmgr::DATA_FILE;
use rightlink_wal::{CONTROL_FILE, SEGMENT_PREFIX};

use self::control::Anchor;
use self::log::Tail;
use self::pages::Pages;

/// `Err` says which rule was broken.
type Verdict = Result<(), String>;

macro_rules! require {
    ($holds:expr, $($problem:tt)*) => {
        if !$holds {
            return Err(format!($($problem)*));
        }
    };
}
use require;

/// Watches one simulated disk, from before the database is created. Clones share it.
#[derive(Clone, Debug, Default)]
pub(super) struct Monitor(Arc<Mutex<Watch>>);

#[derive(Debug, Default)]
struct Watch {
    /// `None` until a database exists.
    account: Option<Account>,
    retired: bool,
    objection: Option<String>,
}

#[derive(Debug)]
struct Account {
    anchor: Anchor,
    tail: Tail,
    pages: Pages,
}

impl Monitor {
    /// The first rule that was broken.
    pub(super) fn verdict(&self) -> Verdict {
        self.0.lock().objection.clone().map_or(Ok(()), Err)
    }

    /// Whether a flush was submitted and is not known to be durable.
    pub(super) fn has_unfinished_flush(&self) -> bool {
        self.0.lock().account.as_ref().is_some_and(|account| !account.tail.flushes.is_empty())
    }

    /// Stops watching. For when the disk begins to lie, after which no account holds.
    pub(super) fn retire(&self) {
        self.0.lock().retired = true;
    }

    fn judge(&self, io: &Io, rules: impl FnOnce(&mut Option<Account>) -> Verdict) {
        let watch = &mut *self.0.lock();
        if !watch.retired
            && let Err(problem) = rules(&mut watch.account)
        {
            let Io { index, file, call, .. } = io;
            watch.objection =
                Some(format!("write ordering: {problem} (I/O {index}, {call:?} on {file})"));
            watch.retired = true;
        }
    }
}

impl Observer for Monitor {
    fn submitted(&mut self, io: &Io, bytes: &[u8], view: View<'_>) {
        let Some(range) = io.range().filter(|_| io.is_write()) else { return };
        self.judge(io, |account| match account {
            Some(account) if &*io.file == CONTROL_FILE => account.write_control(range, bytes, view),
            Some(account) if &*io.file == DATA_FILE => account.write_data(range),
            Some(account) if io.file.starts_with(SEGMENT_PREFIX) => {
                account.write_log(io, range, bytes, view)
            }
            _ => Ok(()),
        });
    }

    fn completed(&mut self, io: &Io, result: Result<(), &io::Error>, view: View<'_>) {
        self.judge(io, |account| match account {
            Some(account) if &*io.file == CONTROL_FILE && !io.is_read() => {
                account.anchor.refresh(view);
                Ok(())
            }
            Some(account) if io.is_write() && result.is_ok() => account.write_ended(io, view),
            _ => Ok(()),
        });
    }

    fn called(&mut self, io: &Io, result: Result<(), &io::Error>, view: View<'_>) {
        self.judge(io, |account| match (&io.call, account) {
            _ if result.is_err() => Ok(()),
            (Call::Rename { to }, account) if &**to == CONTROL_FILE => {
                Account::of_new_database(view).map(|new| *account = Some(new))
            }
            // A creation that was never made durable has been undone.
            (Call::List, account) if !view.list().iter().any(|name| name == CONTROL_FILE) => {
                let lost = account.take();
                require!(lost.is_none_or(|lost| lost.tail.is_unused()), "the control file is gone");
                Ok(())
            }
            (Call::Truncate { len }, Some(account)) if &*io.file == DATA_FILE => {
                account.cut_data(*len)
            }
            (Call::Open(OpenMode::Fresh), None) if &*io.file == DATA_FILE => {
                let is_claim = |name: &String| name != DATA_FILE && view.is_name_durable(name);
                let is_claimed = view.list().iter().any(is_claim);
                require!(is_claimed, "a file is made before the directory is durably claimed");
                Ok(())
            }
            (Call::Remove | Call::Rename { .. } | Call::Open(OpenMode::Fresh), Some(account)) => {
                require!(
                    !account.anchor.names(&io.file),
                    "a file that recovery needs is destroyed"
                );
                Ok(())
            }
            _ => Ok(()),
        });
    }

    fn crashed(&mut self, _: Crash, view: View<'_>) {
        if let Some(account) = &mut self.0.lock().account {
            account.anchor.refresh(view);
            account.tail.writer_lives = false;
        }
    }
}
