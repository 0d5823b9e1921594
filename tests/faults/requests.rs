//! Telling the engine's requests to the disk apart.

use rightlink_aio::Op;
use rightlink_aio::sim::{Call, Io};
use rightlink_bufmgr::DATA_FILE;
use rightlink_wal::SEGMENT_PREFIX;

pub(crate) fn is_log_write(io: &Io) -> bool {
    io.file.starts_with(SEGMENT_PREFIX) && matches!(io.call, Call::Submit(Op::WriteDurably { .. }))
}

pub(crate) fn is_data_write(io: &Io) -> bool {
    io.is_write() && &*io.file == DATA_FILE
}

pub(crate) fn is_data_sync(io: &Io) -> bool {
    io.is_sync() && &*io.file == DATA_FILE
}

pub(crate) fn is_data_read(io: &Io) -> bool {
    io.is_read() && &*io.file == DATA_FILE
}
