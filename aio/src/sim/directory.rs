//! The names of the files: those that are durable, and the changes since.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::crash::{Fate, Loss};
use super::volume::InodeId;

type Entries = BTreeMap<Arc<str>, InodeId>;

#[derive(Clone, Default)]
pub(super) struct Directory {
    visible: Entries,
    durable: Entries,
    unsynced: Vec<Change>,
}

/// A creation (no `from`), a removal (no `to`) or a rename. Each is atomic.
#[derive(Clone)]
struct Change {
    io: u64,
    inode: InodeId,
    from: Option<Arc<str>>,
    to: Option<Arc<str>>,
    /// A failed sync gave up on it: it can be seen, but will never be durable.
    dropped: bool,
}

impl Change {
    fn apply(&self, entries: &mut Entries) {
        entries.retain(|_, inode| *inode != self.inode);
        entries.extend(self.to.clone().map(|name| (name, self.inode)));
    }

    fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.from.iter().chain(&self.to)
    }
}

impl Directory {
    pub(super) fn list(&self) -> Vec<String> {
        self.visible.keys().map(|name| name.to_string()).collect()
    }

    pub(super) fn find(&self, name: &str) -> Option<InodeId> {
        self.visible.get(name).copied()
    }

    pub(super) fn name_of(&self, inode: InodeId) -> Option<&Arc<str>> {
        self.visible.iter().find(|(_, id)| **id == inode).map(|(name, _)| name)
    }

    /// Whether no power cut can change what `name` refers to.
    pub(super) fn is_durable(&self, name: &str) -> bool {
        !self.unsynced.iter().flat_map(Change::names).any(|changed| &**changed == name)
    }

    /// Whether the file has a name, or could have one after a power cut.
    pub(super) fn remembers(&self, inode: InodeId) -> bool {
        self.visible.values().chain(self.durable.values()).any(|&id| id == inode)
            || self.unsynced.iter().any(|change| change.inode == inode)
    }

    /// Gives a file the name `to` in place of any that it had.
    pub(super) fn set_name(&mut self, io: u64, inode: InodeId, to: Option<&str>) {
        let from = self.name_of(inode).cloned();
        let change = Change { io, inode, from, to: to.map(Arc::from), dropped: false };
        change.apply(&mut self.visible);
        self.unsynced.push(change);
    }

    pub(super) fn sync(&mut self, covers: impl Fn(u64) -> bool) {
        self.unsynced.retain(|change| {
            let synced = !change.dropped && covers(change.io);
            if synced {
                change.apply(&mut self.durable);
            }
            !synced
        });
    }

    pub(super) fn drop_changes(&mut self, covers: impl Fn(u64) -> bool) {
        self.unsynced.iter_mut().for_each(|change| change.dropped |= covers(change.io));
    }

    pub(super) fn forget_dropped(&mut self) {
        self.unsynced.retain(|change| !change.dropped);
        self.visible = self.durable.clone();
        self.unsynced.iter().for_each(|change| change.apply(&mut self.visible));
    }

    pub(super) fn power_cut(&mut self, fate: &mut Fate) {
        // A change cannot outlive an earlier one to the same name. Otherwise a new file could take
        // the place of one whose move away was lost, and destroy synced data.
        let mut lost: Vec<Arc<str>> = Vec::new();
        for change in std::mem::take(&mut self.unsynced).iter().filter(|change| !change.dropped) {
            let blocked = match fate.loss {
                Loss::ByWrite => !lost.is_empty(),
                _ => change.names().any(|name| lost.contains(name)),
            };
            if !blocked && fate.keeps() {
                change.apply(&mut self.durable);
            } else {
                lost.extend(change.names().cloned());
            }
        }
        self.visible = self.durable.clone();
    }
}
