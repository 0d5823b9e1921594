//! What a check of the database needs from the log: a pause, and a look at the stored bytes.

use rightlink_aio::{Access, Error, Place, Result};

use crate::{BLOCK_SIZE, CONTROL_FILE, Control, Log, Stored};

/// While it lives, ordinary appends find no room. Reserved appends and flushes go on.
#[derive(Debug)]
#[must_use]
pub struct Pause<'a>(&'a Log);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.pauses -= 1;
        self.0.announce_space(state);
    }
}

impl Log {
    /// Holds ordinary appends back. One that has already looked at its limit still gets through.
    pub fn pause(&self) -> Pause<'_> {
        let mut state = self.state.lock();
        state.pauses += 1;
        self.announce_space(state);
        Pause(self)
    }

    /// Reads both copies of the control block, and the blocks that recovery would need. Returns an
    /// error for each that is not as it was written. For a background task, which keeps checkpoints
    /// from running meanwhile.
    pub async fn check_stored(&self) -> Result<Vec<Error>> {
        let control = self.control.lock().await;
        let mut failures = Vec::new();
        for offset in [0, BLOCK_SIZE as u64] {
            let block = self.disk.read(&control.file, offset, BLOCK_SIZE).await;
            // A crash may leave one copy behind the other, until the next opening for writing.
            let may_lag = self.disk.access() == Access::ReadOnly;
            let problem = match block.and_then(|block| Control::decode(&block)) {
                Ok(copy) if copy == control.current => continue,
                Ok(copy) if may_lag && copy.sequence <= control.current.sequence => continue,
                Ok(_) => "is not the one last written",
                Err(Error::Corrupt(_) | Error::Unsupported { .. }) => "is damaged",
                Err(error) if error.is_end_of_file() => "is cut short",
                Err(error) => return Err(error),
            };
            let problem = format!("one of the two copies of the control block {problem}");
            failures.push(Error::corrupt(CONTROL_FILE, Place::Offset(offset), problem));
        }
        if failures.len() < 2 {
            let (stored, end) = (Stored::open(&self.disk).await, self.durable_mark());
            drop(control);
            let read = async {
                let mut reader = stored?.reader();
                reader.stop_at(end);
                while reader.next().await?.is_some() {}
                if reader.position() == end { Ok(()) } else { Err(reader.broke_off()) }
            };
            failures.extend(read.await.err());
        }
        Ok(failures)
    }
}
