//! Telling a database from other directories, and creating one so that a crash leaves no doubt.
//!
//! | The directory holds | It is |
//! |---|---|
//! | the control file | a database |
//! | the draft of a backup's control file | an interrupted backup: an error |
//! | nothing, or the draft of the control file | ours to create in |
//! | our other files only | a database that has lost its control file: an error, never wiped |
//! | anything else | somebody else's |

use rightlink_aio::{Disk, Error, File, Op, OpenMode, Place, Result};

use crate::segments::{Segment, Segments, Zeros};
use crate::space::blocks_needed;
use crate::{BLOCK_SIZE, CONTROL_FILE, Config, Control, Lsn, Mark, Payload, SEGMENT_PREFIX};

/// The control file until creation is complete. It is made before any other file.
const DRAFT_FILE: &str = "rightlink.creating";

/// The same for a backup.
pub(crate) const BACKUP_DRAFT_FILE: &str = "rightlink.incomplete-backup";

/// What a directory holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    /// A database.
    Database,
    /// Nothing, or what an interrupted creation left.
    Nothing,
}

impl Found {
    /// Looks at the directory without changing it.
    pub fn in_directory(disk: &Disk) -> Result<Self> {
        let names = disk.list()?;
        let has = |wanted| names.iter().any(|name| name == wanted);
        if has(CONTROL_FILE) {
            Ok(Self::Database)
        } else if has(BACKUP_DRAFT_FILE) {
            Err(Error::IncompleteBackup)
        } else if has(DRAFT_FILE) || is_empty(&names) {
            Ok(Self::Nothing)
        } else if names.iter().any(|name| name.starts_with(SEGMENT_PREFIX)) {
            Err(Error::corrupt(CONTROL_FILE, Place::File, "it is missing"))
        } else {
            Err(Error::NotADatabase)
        }
    }
}

/// A database being created. The caller makes and syncs its own files between the two steps.
#[derive(Debug)]
pub struct Creation<'a> {
    disk: &'a Disk,
    draft: File,
}

impl<'a> Creation<'a> {
    /// Claims the directory.
    pub async fn begin(disk: &'a Disk) -> Result<Self> {
        let draft = disk.open(DRAFT_FILE, OpenMode::Fresh)?;
        disk.sync_directory().await?;
        Ok(Self { disk, draft })
    }

    /// Makes an empty log, and with one rename turns the directory into a database.
    pub async fn finish(self, config: &Config, payload: Payload) -> Result<()> {
        let Self { disk, draft } = self;
        let mut segments = Segments::default();
        while segments.assured_blocks() < blocks_needed(config, 0) {
            let blocks = config.first_segment_blocks().max(segments.total_blocks() / 2);
            segments
                .push(Segment::create(disk, segments.unused_id(), blocks, Zeros::Written).await?);
        }
        let control = segments.describe(&Control {
            sequence: 0,
            incarnation: 0,
            resumed_block: 0,
            start: Mark::default(),
            durable: Lsn::ZERO,
            closed: true,
            first_block: 0,
            segments: Vec::new(),
            payload,
        });
        write_draft(disk, &draft, &control).await?;
        // Opening syncs the directory again before anything relies on this.
        disk.rename(DRAFT_FILE, CONTROL_FILE)
    }
}

pub(crate) fn is_empty(names: &[String]) -> bool {
    names.iter().all(|name| name == "lost+found")
}

/// Leaves nothing to do but to rename the draft.
pub(crate) async fn write_draft(disk: &Disk, draft: &File, control: &Control) -> Result<()> {
    for offset in [0, BLOCK_SIZE as u64] {
        disk.transfer(draft, Op::Write { offset }, control.encode()).await?;
    }
    disk.sync(draft).await?;
    disk.sync_directory().await
}
