//! Classes that panic or return nonsense.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::panic::{self, AssertUnwindSafe};

use rightlink::gist::{Class, Distance, Encode, Match, Sorted};
use rightlink::{Error, Result};
use rightlink_gist::points::{ROOT_SPLIT, SPLIT_REPAIRED};

use crate::bulky::{ALL, Bulky, key};
use crate::fixture::{Site, assert_rows, rows, tiny};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    /// Whichever method is called after this many more.
    PanicsAfter(u32),
    MovesNothing,
    MovesEverything,
    MovesOne,
    PenaltyIsNan,
    PenaltyIsRandom,
    UnionForgets,
    UnionIsTooLong,
    EncodesSomethingElse,
    DistanceIsNan,
}

thread_local! {
    static FAULT: Cell<Fault> = const { Cell::new(Fault::None) };
}

/// Every method of the class starts here.
fn fault() -> Fault {
    match FAULT.get() {
        Fault::PanicsAfter(0) => {
            FAULT.set(Fault::None);
            panic::resume_unwind(Box::new("the class panics"))
        }
        Fault::PanicsAfter(calls) => FAULT.replace(Fault::PanicsAfter(calls - 1)),
        other => other,
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Faulty(Bulky);

/// Thirteen fit a page.
fn entry(row: u64) -> Faulty {
    Faulty(key(row * 7919 % 100_003, 280))
}

impl Encode for Faulty {
    fn encode(&self, out: &mut Vec<u8>) {
        let slip = u64::from(fault() == Fault::EncodesSomethingElse);
        Bulky { last: self.0.last + slip, ..self.0 }.encode(out);
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        fault();
        Bulky::decode(bytes).map(Self)
    }
}

impl Class for Faulty {
    const NAME: &'static str = "faulty";
    type Bound = Self;
    type Query = RangeInclusive<u64>;

    fn bound(&self) -> Self {
        fault();
        *self
    }

    fn union(a: &Self, b: &Self) -> Self {
        match fault() {
            Fault::UnionForgets => *b,
            Fault::UnionIsTooLong => Self(Bulky { padding: 5000, ..Bulky::union(&a.0, &b.0) }),
            _ => Self(Bulky::union(&a.0, &b.0)),
        }
    }

    fn matches(&self, query: &Self::Query) -> Match {
        Self::may_match(self, query).into()
    }

    fn may_match(bound: &Self, query: &Self::Query) -> bool {
        fault();
        Bulky::may_match(&bound.0, query)
    }

    fn penalty(bound: &Self, new: &Self) -> f64 {
        match fault() {
            Fault::PenaltyIsNan => f64::NAN,
            Fault::PenaltyIsRandom => f64::from_bits((bound.0.last ^ new.0.last).reverse_bits()),
            _ => Bulky::penalty(&bound.0, &new.0),
        }
    }

    fn pick_split(bounds: &[Self], moves: &mut [bool]) {
        match fault() {
            Fault::MovesNothing => {}
            Fault::MovesEverything => moves.fill(true),
            Fault::MovesOne => moves[0] = true,
            _ => Bulky::pick_split(&bounds.iter().map(|it| it.0).collect::<Vec<_>>(), moves),
        }
    }
}

impl Distance for Faulty {
    type Origin = u64;

    fn distance(&self, origin: &u64) -> f64 {
        if fault() == Fault::DistanceIsNan { f64::NAN } else { self.0.distance(origin) }
    }

    fn least_distance(bound: &Self, origin: &u64) -> f64 {
        bound.distance(origin)
    }
}

impl Sorted for Faulty {
    fn sort_key(&self) -> u128 {
        fault();
        self.0.sort_key()
    }
}

fn with<T>(fault: Fault, work: impl FnOnce() -> T) -> Option<T> {
    FAULT.set(fault);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    FAULT.set(Fault::None);
    outcome.ok()
}

fn filled(count: u64) -> Site<Faulty> {
    let site = Site::new(&tiny());
    (0..count).for_each(|row| site.gist.insert(&entry(row), row).unwrap());
    site
}

#[test]
fn a_useless_split_or_penalty_costs_only_speed() {
    use Fault::{MovesEverything, MovesNothing, MovesOne, PenaltyIsNan, PenaltyIsRandom};
    for fault in [MovesNothing, MovesEverything, MovesOne, PenaltyIsNan, PenaltyIsRandom] {
        let site = with(fault, || filled(2000)).unwrap();
        let is_about_splits = !matches!(fault, PenaltyIsNan | PenaltyIsRandom);
        assert_eq!(site.probe.count(SPLIT_REPAIRED) > 0, is_about_splits);
        assert!(site.probe.count(ROOT_SPLIT) <= 2000_u64.ilog2().into(), "{fault:?}");
        with(fault, || site.gist.compact().unwrap()).unwrap();
        assert_eq!(site.check().entries, 2000);
        assert_rows(&rows(site.gist.search(ALL)), 0..2000);
    }
}

#[test]
fn a_wrong_union_or_encoding_is_refused() {
    let is_refusal = |outcome: &Result<()>| matches!(outcome, Err(Error::FaultyClass { .. }));
    for fault in [Fault::UnionForgets, Fault::UnionIsTooLong, Fault::EncodesSomethingElse] {
        for count in [13, 500] {
            let site = filled(count);
            let insert = |row| site.gist.insert(&entry(row), row);
            let outcomes: Vec<_> =
                with(fault, || (count..count + 50).map(insert).collect()).unwrap();
            assert!(outcomes.iter().all(is_refusal), "{fault:?}");
            assert_eq!(site.check().entries, count);
            insert(count).unwrap();
            assert_rows(&rows(site.gist.search(ALL)), 0..=count);
        }
        let site = filled(0);
        let load = || site.gist.bulk_load((0..500).map(|row| (entry(row), row))).map(drop);
        assert!(is_refusal(&with(fault, load).unwrap()));
        site.drain();
        assert_eq!(site.pages(), 1);
    }
}

#[test]
fn nan_distances_lose_no_entry() {
    let site = filled(300);
    let all = || site.gist.nearest(5).map(|neighbour| neighbour.unwrap().row).collect::<Vec<_>>();
    let mut found = with(Fault::DistanceIsNan, all).unwrap();
    found.sort_unstable();
    assert_rows(&found, 0..300);
}

#[test]
fn a_panic_at_any_call_leaves_the_database_valid() {
    let (site, mut rng) = (filled(0), fastrand::Rng::with_seed(1));
    let load = || site.gist.bulk_load((0..200).map(|row| (entry(row), row)));
    assert!((0..12).all(|turn| with(Fault::PanicsAfter(turn * 110), load).is_none()));
    let (mut model, mut panics, mut left_incomplete) = (Vec::new(), 0, 0);
    for row in 0..4000 {
        let fault = Fault::PanicsAfter(rng.u32(..400));
        let outcome = with(fault, || site.gist.insert(&entry(row), row).unwrap());
        // An insert that unwinds has happened whole or not at all.
        let at = entry(row).0.first;
        match rows(site.gist.search(at..=at))[..] {
            [] => assert!(outcome.is_none()),
            [found] => model.push(found),
            _ => panic!("row {row} is there twice"),
        }
        panics += u32::from(outcome.is_none());
        if row % 200 == 199 {
            left_incomplete += site.check().incomplete_splits;
            let victim = model.swap_remove(rng.usize(..model.len()));
            let remove = || assert!(site.gist.remove(&entry(victim), victim).unwrap());
            with(Fault::PanicsAfter(rng.u32(..80)), remove).unwrap_or_else(remove);
            with(Fault::PanicsAfter(rng.u32(..20_000)), || site.gist.compact().unwrap());
            with(fault, || site.gist.bulk_delete(|_, _| false).unwrap());
            with(fault, || site.gist.nearest(at).count());
        }
    }
    assert!(panics > 500 && left_incomplete > 0, "{panics} {left_incomplete}");
    let site = site.reopen(&tiny());
    site.drain();
    assert_rows(&rows(site.gist.search(ALL)), model);
}

#[test]
fn a_search_that_has_panicked_ends_with_an_error() {
    let site = filled(300);
    let (mut search, mut nearest) = (site.gist.search(ALL), site.gist.nearest(0));
    assert!(with(Fault::PanicsAfter(5), || search.next()).is_none());
    assert!(with(Fault::PanicsAfter(5), || nearest.next()).is_none());
    assert!(matches!(search.next(), Some(Err(Error::FaultyClass { .. }))));
    assert!(matches!(nearest.next(), Some(Err(Error::FaultyClass { .. }))));
    assert!(search.next().is_none() && nearest.next().is_none());
}

/// The same stored keys, and a new version of the code that cannot read them.
#[derive(Clone, Debug, PartialEq)]
struct Broken;

impl Encode for Broken {
    fn encode(&self, _: &mut Vec<u8>) {}

    fn decode(_: &[u8]) -> Option<Self> {
        panic::resume_unwind(Box::new("the class panics"))
    }
}

impl Class for Broken {
    const NAME: &'static str = Faulty::NAME;
    type Bound = Self;
    type Query = ();

    fn bound(&self) -> Self {
        Self
    }

    fn union(_: &Self, _: &Self) -> Self {
        Self
    }

    fn matches(&self, (): &()) -> Match {
        Match::Yes
    }

    fn may_match(_: &Self, (): &()) -> bool {
        true
    }

    fn penalty(_: &Self, _: &Self) -> f64 {
        0.0
    }
}

#[test]
fn a_check_says_what_it_could_not_do_and_survives_a_panic() {
    let directory = crate::fixture::scratch();
    let db = tiny().open(directory.path()).unwrap();
    db.gist("it").unwrap().insert(&entry(1), 1).unwrap();
    assert_eq!(db.check().unwrap().trees_without_code, 0);
    db.close().unwrap();

    let db = tiny().open(directory.path()).unwrap();
    assert_eq!(crate::fixture::check(&db).trees_without_code, 1);
    db.gist::<Broken>("it").unwrap();
    assert!(db.check().unwrap().damage[0].problem.contains("panics"));
    db.table("other").unwrap().put("still", "works").unwrap();
}
