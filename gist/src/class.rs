//! What a type of key must provide to be indexed.

/// How a key or a bound is stored.
///
/// Before anything is stored, its encoding is checked: it must have the declared length, and decode
/// to an equal value.
///
/// ```
/// # use rightlink_gist::Encode;
/// #[derive(Debug, PartialEq)]
/// struct Colour([u8; 3]);
///
/// impl Encode for Colour {
///     const LEN: Option<usize> = Some(3);
///
///     fn encode(&self, out: &mut Vec<u8>) {
///         out.extend(self.0);
///     }
///
///     fn decode(bytes: &[u8]) -> Option<Self> {
///         bytes.try_into().ok().map(Self)
///     }
/// }
///
/// let mut bytes = Vec::new();
/// Colour([255, 128, 0]).encode(&mut bytes);
/// assert_eq!(Colour::decode(&bytes), Some(Colour([255, 128, 0])));
/// ```
pub trait Encode: Sized {
    /// The length of every encoding, if they all have the same. Such keys take less room, and are
    /// searched faster. Changing it changes the encoding, and so needs a new [`Class::NAME`].
    const LEN: Option<usize> = None;

    /// Appends at most [`MAX_KEY_LEN`](crate::MAX_KEY_LEN) bytes to `out`.
    fn encode(&self, out: &mut Vec<u8>);

    /// The value that was encoded as `bytes`, which must encode as those bytes again. `None` if they
    /// are no encoding; in a page, that is reported as damage.
    fn decode(bytes: &[u8]) -> Option<Self>;
}

/// Whether a key satisfies a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Match {
    /// It does not.
    No,
    /// It does.
    Yes,
    /// The key is a lossy summary that cannot tell. The entry is returned, marked for a recheck.
    Maybe,
}

impl From<bool> for Match {
    #[inline]
    fn from(matches: bool) -> Self {
        if matches { Self::Yes } else { Self::No }
    }
}

/// An operator class: a type of key, and the rules for arranging and searching such keys.
///
/// Leaves hold keys. Each page above holds, for each child, a [`Bound`](Self::Bound) that covers
/// every key below that child. Searches are right provided that
///
/// - the [`union`](Self::union) of two bounds covers all that either covers, and
/// - [`may_match`](Self::may_match) is true of any bound that covers a matching key.
///
/// [`penalty`](Self::penalty) and [`pick_split`](Self::pick_split) only affect speed. The key's
/// `==` decides which entry a removal takes.
///
/// The methods run while pages are latched: they should be quick, and must not use the database. A
/// panic in one unwinds to the caller and leaves the index valid.
pub trait Class: Encode + PartialEq + Send + Sync + 'static {
    /// Stored with the index, which can only be opened with a class of the same name. Change it when
    /// the encoding or the meaning changes. Names that start with `rightlink.` are taken.
    const NAME: &'static str;

    /// A summary of a set of keys. Its `==` says whether two are the same.
    type Bound: Encode + Clone + PartialEq + Send + Sync + 'static;

    /// What a search asks for.
    type Query: Send + Sync + 'static;

    /// The tightest bound that covers this key.
    fn bound(&self) -> Self::Bound;

    /// A bound that covers all that `a` and `b` do. If `a` already does, it is the same as `a`.
    fn union(a: &Self::Bound, b: &Self::Bound) -> Self::Bound;

    /// Whether this key satisfies `query`.
    fn matches(&self, query: &Self::Query) -> Match;

    /// Whether any key that `bound` covers could satisfy `query`.
    fn may_match(bound: &Self::Bound, query: &Self::Query) -> bool;

    /// The cost of putting `new` under `bound`. A key goes to the child where it is least.
    fn penalty(bound: &Self::Bound, new: &Self::Bound) -> f64;

    /// Divides the entries of a full page in two, by setting `moves[i]` for those of one side. There
    /// is one for each of `bounds`, false at first. A division that leaves a side empty, or nearly
    /// so, is evened out.
    ///
    /// By default, it finds two entries that are far apart by [`penalty`](Self::penalty), and gives
    /// each the half of the entries that most prefer it.
    fn pick_split(bounds: &[Self::Bound], moves: &mut [bool]) {
        let farthest = |from: &Self::Bound| {
            let costs = bounds.iter().map(|bound| Self::penalty(from, bound));
            costs.enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).map(|(index, _)| &bounds[index])
        };
        let Some(left) = bounds.first().and_then(farthest) else { return };
        let right = farthest(left).unwrap_or(left);
        let leaning = |bound| Self::penalty(left, bound) - Self::penalty(right, bound);
        let mut order: Vec<_> = bounds.iter().map(leaning).enumerate().collect();
        order.sort_by(|a, b| a.1.total_cmp(&b.1));
        order[bounds.len() / 2..].iter().for_each(|&(index, _)| moves[index] = true);
    }

    /// Says why this key cannot be indexed, if it cannot. The call that was given it fails with
    /// that reason.
    fn validate(&self) -> Result<(), &'static str> {
        Ok(())
    }

    /// Says why `query` has no answer, if it has none.
    fn validate_query(query: &Self::Query) -> Result<(), &'static str> {
        let _ = query;
        Ok(())
    }
}

/// A class whose keys can be searched nearest first.
///
/// Results are in order provided that [`least_distance`](Self::least_distance) never overestimates.
pub trait Distance: Class {
    /// What distances are measured from.
    type Origin: Send + Sync + 'static;

    /// The exact distance to this key. NaN counts as infinity.
    fn distance(&self, origin: &Self::Origin) -> f64;

    /// No more than the distance to any key that `bound` covers.
    fn least_distance(bound: &Self::Bound, origin: &Self::Origin) -> f64;

    /// Says why nothing can be measured from `origin`, if nothing can.
    fn validate_origin(origin: &Self::Origin) -> Result<(), &'static str> {
        let _ = origin;
        Ok(())
    }
}

/// A class whose keys can be loaded in bulk.
pub trait Sorted: Class {
    /// The key's place in an order that keeps similar keys together. It only affects speed. Pages end,
    /// where they can, between neighbours whose places differ in a high bit.
    fn sort_key(&self) -> u128;
}
