//! The oracle: every commit since the last recovery, in order, and how many must survive.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};

use super::model::{Brief, Bytes, Cell, Contents, Effect, Tree};

/// The state after this many commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version(pub(super) usize);

/// A cell's values, each with the version that set it, oldest first. Before the first it is absent.
type Chain = Vec<Link>;
type Link = (Version, Option<Bytes>);

/// The commits that a snapshot has.
#[derive(Debug)]
pub(super) struct Viewpoint {
    latest: Version,
    withheld: BTreeSet<Version>,
}

#[derive(Debug, Default)]
pub(super) struct History {
    cells: BTreeMap<Cell, Chain>,
    latest: Version,
    /// The commits up to here have been promised to survive.
    durable: Version,
    /// A tree goes on answering between the commit that drops it and the return of that call. Reads
    /// that began before this version may have met it so.
    lingering: BTreeMap<Tree, Version>,
    /// Commits that are in the log, and that readers do not see yet.
    withheld: BTreeSet<Version>,
}

impl History {
    pub(super) fn starting_from(contents: Contents) -> Self {
        let chain = |(cell, value)| (cell, vec![(Version(0), Some(value))]);
        Self { cells: contents.into_iter().map(chain).collect(), ..Self::default() }
    }

    pub(super) fn latest(&self) -> Version {
        self.latest
    }

    /// A read that begins now has all the commits up to here.
    pub(super) fn visible(&self) -> Version {
        self.withheld.first().map_or(self.latest, |first| Version(first.0 - 1))
    }

    pub(super) fn viewpoint(&self) -> Viewpoint {
        Viewpoint { latest: self.latest, withheld: self.withheld.clone() }
    }

    pub(super) fn withhold(&mut self, commit: Version) {
        self.withheld.insert(commit);
    }

    pub(super) fn publish(&mut self, commit: Version) {
        self.withheld.remove(&commit);
    }

    pub(super) fn durable(&self) -> Version {
        self.durable
    }

    pub(super) fn promise(&mut self, version: Version) {
        self.durable = self.durable.max(version);
    }

    pub(super) fn value_at(&self, cell: &Cell, version: Version) -> Option<&Bytes> {
        self.cells.get(cell)?.iter().rfind(|(since, _)| *since <= version)?.1.as_ref()
    }

    /// The cells that `effects` would set now, with their new values.
    pub(super) fn resolve(&self, effects: &[Effect]) -> BTreeMap<Cell, Option<Bytes>> {
        let mut changes = BTreeMap::new();
        for effect in effects {
            match effect {
                Effect::Set(cell, _) if cell.key.is_some() && self.is_dropped(cell.tree) => {}
                Effect::Set(cell, value) => drop(changes.insert(cell.clone(), value.clone())),
                Effect::Remove(tree) => {
                    let cells = self.cells_from(*tree, Bound::Included(tree.existence()));
                    let present = cells.filter(|cell| self.value_at(cell, self.latest).is_some());
                    changes.extend(present.map(|cell| (cell.clone(), None)));
                }
            }
        }
        changes
    }

    pub(super) fn commit(&mut self, effects: &[Effect]) -> Version {
        let changes = self.resolve(effects);
        self.latest.0 += 1;
        for effect in effects {
            if let Effect::Remove(tree) = effect {
                self.lingering.insert(*tree, Version(usize::MAX));
            }
        }
        for (cell, value) in changes {
            // A reader does not depend on a write that changed nothing.
            if self.value_at(&cell, self.latest) != value.as_ref() {
                self.cells.entry(cell).or_default().push((self.latest, value));
            }
        }
        self.latest
    }

    /// Whether `tree` has existed, and does not now.
    pub(super) fn is_dropped(&self, tree: Tree) -> bool {
        let last = self.cells.get(&tree.existence()).and_then(|chain| chain.last());
        last.is_some_and(|(_, value)| value.is_none())
    }

    /// The call that dropped `tree` has returned.
    pub(super) fn end_drop(&mut self, tree: Tree) {
        let version = self.commit(&[]);
        self.lingering.insert(tree, version);
    }

    /// Whether a call that `began` then may have used `tree` while it was being dropped.
    pub(super) fn lingered(&self, tree: Tree, began: Version) -> bool {
        self.lingering.get(&tree).is_some_and(|until| began < *until)
    }

    /// The cells of `tree` that have been present at any version, in order, from `start` on.
    pub(super) fn cells_from(&self, tree: Tree, start: Bound<Cell>) -> impl Iterator<Item = &Cell> {
        let cells = self.cells.range((start, Bound::Unbounded)).map(|(cell, _)| cell);
        cells.take_while(move |cell| cell.tree == tree)
    }

    /// Checks a read that began at `began` and has ended. Returns the earliest commit that can have
    /// given `cell` what was `seen`.
    pub(super) fn explain(
        &self,
        began: Version,
        cell: &Cell,
        seen: Option<&[u8]>,
    ) -> Result<Version, String> {
        let chain = self.cells.get(cell).map_or(&[][..], Vec::as_slice);
        let mut spans = self.spans(chain);
        let span = spans.find(|(versions, value)| versions.end > began.0 && *value == seen);
        span.map(|(versions, _)| Version(versions.start)).ok_or_else(|| {
            let held = Brief(self.value_at(cell, began).map(|value| &**value));
            format!("{cell} held {held} when a read began, which gave {}", Brief(seen))
        })
    }

    /// Checks a read in a snapshot. Returns the commit that gave `cell` what was `seen`.
    pub(super) fn explain_from(
        &self,
        Viewpoint { latest, withheld }: &Viewpoint,
        cell: &Cell,
        seen: Option<&[u8]>,
    ) -> Result<Version, String> {
        let chain = self.cells.get(cell).map_or(&[][..], Vec::as_slice);
        let link = chain.iter().rfind(|(since, _)| since <= latest && !withheld.contains(since));
        let (since, held) = link.map_or((Version(0), None), |link| (link.0, link.1.as_deref()));
        (held == seen).then_some(since).ok_or_else(|| {
            format!(
                "{cell} held {} when a snapshot was taken, which has {}",
                Brief(held),
                Brief(seen)
            )
        })
    }

    /// Checks that `found` is the state after some commit from `floor` on, and says which.
    pub(super) fn recognise(&self, found: &Contents, floor: Version) -> Result<Version, String> {
        // How the count of cells that differ from `found` changes from each version to the next.
        let mut steps = vec![0_isize; self.latest.0 + 2];
        for (_, chain, value) in self.paired_with(found) {
            for (versions, _) in self.spans(chain).filter(|(_, held)| *held != value) {
                steps[versions.start] += 1;
                steps[versions.end] -= 1;
            }
        }
        let mut differing = 0;
        let counts = (0..=self.latest.0).map(|version| {
            differing += steps[version];
            (differing, std::cmp::Reverse(Version(version)))
        });
        let (count, std::cmp::Reverse(nearest)) = counts.min().expect("there is a version zero");
        if count == 0 && nearest >= floor {
            return Ok(nearest);
        }
        let (verdict, against) = match count {
            0 => (format!("it stops at commit {}, and {} were durable", nearest.0, floor.0), floor),
            _ => (
                format!("it is no prefix; {count} cells differ from commit {}", nearest.0),
                nearest,
            ),
        };
        let differences = self.paired_with(found).filter_map(|(cell, _, value)| {
            let expected = self.value_at(cell, against).map(|value| &**value);
            (expected != value)
                .then(|| format!("{cell} has {}, not {}", Brief(value), Brief(expected)))
        });
        let examples = differences.take(3).collect::<Vec<_>>().join("; ");
        Err(format!(
            "the state recovered from {} commits is wrong: {verdict}: {examples}",
            self.latest.0
        ))
    }

    /// Every cell that is known or was found, with its chain and what was found in it.
    fn paired_with<'a>(
        &'a self,
        found: &'a Contents,
    ) -> impl Iterator<Item = (&'a Cell, &'a [Link], Option<&'a [u8]>)> {
        let (mut known, mut found) = (self.cells.iter().peekable(), found.iter().peekable());
        std::iter::from_fn(move || {
            let heads = [known.peek().map(|next| next.0), found.peek().map(|next| next.0)];
            let cell = heads.into_iter().flatten().min()?;
            let chain = known.next_if(|next| next.0 == cell).map_or(&[][..], |next| next.1);
            Some((cell, chain, found.next_if(|next| next.0 == cell).map(|next| &**next.1)))
        })
    }

    /// The values in `chain`, each with the versions at which it held.
    fn spans<'a>(
        &self,
        chain: &'a [Link],
    ) -> impl Iterator<Item = (Range<usize>, Option<&'a [u8]>)> {
        let starts = chain.iter().map(|(since, value)| (since.0, value.as_deref()));
        let ends = chain.iter().map(|(since, _)| since.0).chain([self.latest.0 + 1]);
        let spans = [(0, None)].into_iter().chain(starts).zip(ends);
        spans.map(|((start, value), end)| (start..end, value)).filter(|span| !span.0.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::super::model::Kind;
    use super::*;

    const TREE: Tree = Tree { kind: Kind::Table, number: 0 };

    fn contents(entries: &[(&str, &str)]) -> Contents {
        let cell =
            |&(key, value): &(&str, &str)| (TREE.cell(key.as_bytes()), value.as_bytes().into());
        entries.iter().map(cell).collect()
    }

    /// Starts with a=0, and commits a=1, b=2, and the removal of a.
    fn history() -> History {
        let mut history = History::starting_from(contents(&[("a", "0")]));
        for (key, value) in [("a", Some("1")), ("b", Some("2")), ("a", None)] {
            let value = value.map(|value| value.as_bytes().into());
            history.commit(&[Effect::Set(TREE.cell(key.as_bytes()), value)]);
        }
        history
    }

    #[test]
    fn every_prefix_from_the_floor_on_is_accepted_and_no_earlier_one() {
        let prefixes: [&[_]; 4] =
            [&[("a", "0")], &[("a", "1")], &[("a", "1"), ("b", "2")], &[("b", "2")]];
        for (commits, entries) in prefixes.into_iter().enumerate() {
            for floor in 0..4 {
                let verdict = history().recognise(&contents(entries), Version(floor));
                assert_eq!(verdict.ok(), (commits >= floor).then_some(Version(commits)));
            }
        }
    }

    #[test]
    fn a_state_that_skips_a_commit_or_invents_a_cell_is_refused() {
        let states: [&[_]; 4] =
            [&[("a", "0"), ("b", "2")], &[], &[("b", "2"), ("c", "3")], &[("a", "2")]];
        for entries in states {
            let problem = history().recognise(&contents(entries), Version(0)).unwrap_err();
            assert!(problem.contains("no prefix"), "{problem}");
        }
    }

    #[test]
    fn a_snapshot_has_exactly_the_commits_that_were_published_before_it() {
        let (mut history, cell) = (history(), TREE.cell(&b"a"[..]));
        history.withhold(Version(3));
        let (viewpoint, visible) = (history.viewpoint(), history.visible());
        history.publish(Version(3));
        history.commit(&[Effect::Set(cell.clone(), Some(b"4"[..].into()))]);
        assert_eq!((visible, history.visible()), (Version(2), Version(4)));
        assert_eq!(history.explain_from(&viewpoint, &cell, Some(b"1")), Ok(Version(1)));
        for wrong in [None, Some(&b"0"[..]), Some(b"4")] {
            assert!(history.explain_from(&viewpoint, &cell, wrong).is_err());
        }
    }

    #[test]
    fn a_read_may_see_only_what_held_while_it_ran() {
        let (history, cell) = (history(), TREE.cell(&b"a"[..]));
        assert_eq!(history.explain(Version(2), &cell, Some(b"1")), Ok(Version(1)));
        assert_eq!(history.explain(Version(0), &cell, None), Ok(Version(3)));
        assert!(history.explain(Version(1), &cell, Some(b"0")).is_err());
        assert!(history.explain(Version(3), &cell, Some(b"1")).is_err());
    }
}
