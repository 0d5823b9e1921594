//! What a database holds, in terms that suit every kind of tree: cells, each with bytes or absent.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

/// A key or a value.
pub(super) type Bytes = Arc<[u8]>;

/// Every cell that is present.
pub(super) type Contents = BTreeMap<Cell, Bytes>;

/// A kind of tree. The compiler points out each place that a new one must join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Kind {
    Table,
    Index,
    Gist,
}

impl Kind {
    pub(super) const ALL: [Self; 3] = [Self::Table, Self::Index, Self::Gist];
}

/// One of the few trees that a run uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Tree {
    pub(super) kind: Kind,
    pub(super) number: u8,
}

impl Tree {
    pub(super) fn name(self) -> String {
        format!("{:?}{}", self.kind, self.number)
    }

    /// The reverse of [`name`](Self::name).
    pub(super) fn named(kind: Kind, name: &str) -> Option<Self> {
        Some(Self { kind, number: name.strip_prefix(&format!("{kind:?}"))?.parse().ok()? })
    }

    /// The cell that is present, and empty, for as long as the tree exists.
    pub(super) fn existence(self) -> Cell {
        Cell { tree: self, key: None }
    }

    pub(super) fn cell(self, key: impl Into<Bytes>) -> Cell {
        Cell { tree: self, key: Some(key.into()) }
    }
}

/// The unit that a commit changes and a read sees.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Cell {
    pub(super) tree: Tree,
    pub(super) key: Option<Bytes>,
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.key.as_deref() {
            None => f.write_str(&self.tree.name()),
            key => write!(f, "{}[{}]", self.tree.name(), Brief(key)),
        }
    }
}

/// One part of a commit. A commit of several is atomic.
#[derive(Clone, Debug)]
pub(super) enum Effect {
    /// Gives a cell these bytes, or removes it.
    Set(Cell, Option<Bytes>),
    /// Removes a tree with all that it holds at that moment.
    Remove(Tree),
}

/// Shows bytes of any length in a few characters.
pub(super) struct Brief<'a>(pub(super) Option<&'a [u8]>);

impl fmt::Display for Brief<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        match self.0 {
            None => f.write_str("nothing"),
            Some(bytes) if bytes.len() <= 12 => write!(f, "0x{}", hex(bytes)),
            Some(bytes) => {
                let (head, tail) = (hex(&bytes[..4]), hex(&bytes[bytes.len() - 6..]));
                write!(f, "0x{head}..{tail} ({} bytes)", bytes.len())
            }
        }
    }
}
