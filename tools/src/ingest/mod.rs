//! Putting many entries into a database, all or none: what `import` and `load` share.
//!
//! | Phase | The database | After a failure |
//! |---|---|---|
//! | Entries are checked, sorted and searched for repeats | is not open | nothing is left |
//! | An empty tree is built | gets all its entries at once | the tree is dropped or emptied |
//! | A tree that has entries is added to | changes entry by entry | the notes taken are played back |

mod rejects;
mod scratch;
mod sink;
mod sort;
mod store;
mod undo;

use std::collections::BTreeMap;
use std::path::Path;

use rightlink::inventory::{self, TreeInfo, TreeKind};
use serde_json::{Value, json};

pub(crate) use self::rejects::Rejects;
pub(crate) use self::scratch::TreeNumber;
use self::scratch::{Head, Scratch};
use self::sort::{Sorted, Sorter};
use crate::classes::with_class;
use crate::input::BadRow;
use crate::limits::{check_key, check_name, check_value};
use crate::text::{Count, Quoted};
use crate::tree::{Shape, kind_name};
use crate::{Result, database, progress, vacancy};

/// A tree to be filled.
pub(crate) struct Destination {
    pub(crate) name: String,
    pub(crate) shape: Shape,
    /// An entry that comes twice is stored twice. Only a GiST can do that, and only an empty one
    /// can tell the second copy from one that it had before.
    pub(crate) keeps_repeats: bool,
}

impl Destination {
    /// Fails if the tree that has the name, if any, cannot take the entries.
    fn check(&self, existing: Option<&TreeInfo>) -> Result<()> {
        let (Some(tree), name) = (existing, &self.name) else { return Ok(()) };
        if Shape::of(tree) != self.shape {
            let (actual, wanted) = (Shape::of(tree), &self.shape);
            return Err(format!("`{name}` is {actual}, not {wanted}; choose another name").into());
        }
        if self.keeps_repeats && tree.entries > 0 {
            return Err(format!("the GiST `{name}` has entries already, and must be empty").into());
        }
        Ok(())
    }

    fn is_repeat(&self, first: &Head, next: &Head) -> bool {
        (first.tree, first.tie) == (next.tree, next.tie)
            && first.key == next.key
            && !self.keeps_repeats
    }
}

/// What became of one tree's entries.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub(crate) added: u64,
    pub(crate) replaced: u64,
    pub(crate) unchanged: u64,
}

impl Tally {
    pub(crate) fn total(self) -> u64 {
        self.added + self.replaced + self.unchanged
    }

    pub(crate) fn to_json(self, tree: &Destination) -> Value {
        let (Self { added, replaced, unchanged }, kind) = (self, kind_name(tree.shape.kind));
        json!({
            "name": tree.name, "kind": kind, "entries": self.total(),
            "added": added, "replaced": replaced, "unchanged": unchanged,
        })
    }

    /// The end of a summary. It is empty if all were new.
    pub(crate) fn details(self) -> String {
        match self {
            Self { replaced: 0, unchanged: 0, .. } => String::new(),
            Self { added, replaced, unchanged } => {
                format!(" (added {added}, replaced {replaced}, unchanged {unchanged})")
            }
        }
    }
}

/// Entries on their way into a database.
pub(crate) struct Ingest<'p> {
    path: &'p Path,
    /// What the database had at the start, so that a mistake is found before the input is read.
    existing: BTreeMap<String, TreeInfo>,
    destinations: Vec<Destination>,
    sorter: Sorter,
    placed_key: Vec<u8>,
}

impl<'p> Ingest<'p> {
    pub(crate) fn begin(path: &'p Path) -> Result<Self> {
        let existing = match vacancy::is_vacant(path) {
            true => BTreeMap::new(),
            false => by_name(&database::open_to_read(path)?)?,
        };
        let sorter = Sorter::new(Scratch::beside(path)?);
        Ok(Self { path, existing, destinations: Vec::new(), sorter, placed_key: Vec::new() })
    }

    pub(crate) fn kind_of(&self, name: &str) -> Option<TreeKind> {
        self.existing.get(name).map(|tree| tree.kind)
    }

    /// The name is not that of an earlier destination. A GiST's class is one of the built-in ones.
    pub(crate) fn add_destination(&mut self, destination: Destination) -> Result<TreeNumber> {
        check_name(&destination.name)?;
        destination.check(self.existing.get(&destination.name))?;
        self.destinations.push(destination);
        Ok(TreeNumber(u32::try_from(self.destinations.len() - 1)?))
    }

    /// A GiST's key is its encoding, and a row is eight big-endian bytes. An entry that the tree
    /// cannot hold is a [`BadRow`].
    pub(crate) fn push(
        &mut self,
        tree: TreeNumber,
        line: u64,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        let bad = |problem: String| BadRow::new(line, problem);
        check_key(key).and_then(|()| check_value(value)).map_err(bad)?;
        let Shape { kind, code } = &self.destinations[tree.0 as usize].shape;
        let tie = match (kind, value.try_into()) {
            (TreeKind::Table, _) | (TreeKind::UniqueIndex, Ok(_)) => 0,
            (_, Ok(row)) => u64::from_be_bytes(row),
            (_, Err(_)) => {
                let len = Count(value.len() as u64, "byte");
                return Err(bad(format!("the value has {len}, and a row id takes 8")).into());
            }
        };
        let mut head = Head { tree, key, tie, line };
        if *kind == TreeKind::Gist {
            self.placed_key.clear();
            with_class!(&**code, K => sink::place_key::<K>(key, &mut self.placed_key), else None)
                .ok_or_else(|| bad(format!("the key is not one of class `{code}`")))?;
            head.key = &self.placed_key;
        }
        self.sorter.push(head, value)
    }

    /// Stores everything durably, or leaves the database as it was. Of entries that repeat one
    /// another the first counts, and the others go to `rejects`.
    pub(crate) fn finish(self, rejects: &mut Rejects) -> Result<Vec<(Destination, Tally)>> {
        let sorted = self.sorter.finish()?;
        reject_repeats(&sorted, &self.destinations, rejects)?;
        let tallies = store::all_or_none(self.path, &self.destinations, sorted, rejects)?;
        Ok(self.destinations.into_iter().zip(tallies).collect())
    }
}

fn by_name(db: &rightlink::Db) -> Result<BTreeMap<String, TreeInfo>> {
    Ok(inventory::trees(db)?.into_iter().map(|tree| (tree.name.clone(), tree)).collect())
}

fn reject_repeats(sorted: &Sorted, trees: &[Destination], rejects: &mut Rejects) -> Result<()> {
    let (mut merge, bar) = (sorted.merge()?, progress::steps("sorting", sorted.len));
    let (mut count, mut earliest) = (0, None::<(Head, u64)>);
    let describe = |first: &Head, line| {
        let (key, earlier) = (Quoted(&first.key), first.line);
        BadRow::new(
            line,
            match trees[first.tree.0 as usize].shape.kind {
                TreeKind::Table | TreeKind::UniqueIndex => {
                    format!(
                        "the key {key} was on line {earlier} already, and each key must be unique"
                    )
                }
                _ => format!("line {earlier} has the same key and the same id, {}", first.tie),
            },
        )
    };
    while let Some(first) = merge.pop()?.map(|entry| entry.head) {
        bar.inc(1);
        let is_repeat = |next: &&Head| trees[first.tree.0 as usize].is_repeat(&first, next);
        while let Some(line) = merge.peek().filter(is_repeat).map(|next| next.line) {
            count += 1;
            if rejects.skips() {
                rejects.reject(describe(&first, line), &bar)?;
            } else if earliest.as_ref().is_none_or(|(_, earliest)| line < *earliest) {
                earliest = Some((first.clone(), line));
            }
            merge.pop()?;
            bar.inc(1);
        }
    }
    earliest.map_or(Ok(()), |(first, line)| {
        let mut bad = describe(&first, line);
        bad.problem += &format!(" ({} in all)", Count(count, "repeat"));
        rejects.reject(bad, &bar)
    })
}
