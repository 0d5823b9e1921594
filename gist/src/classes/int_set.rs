//! Sets of integers, summarised by signatures.

use std::{array, fmt};

use super::words;
use crate::{Class, Encode, Match, Sorted};

const WORDS: usize = 16;

/// A set of `i64`, and the class that indexes such sets. Make one with `collect` or `from`.
///
/// A set of up to 15 members is kept exactly. A larger one is reduced to its [`Signature`]: a
/// search then marks it for a [recheck](crate::Hit::recheck), and it equals any other large set
/// with the same signature.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct IntSet(Form);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Form {
    /// Ascending, and then zeros. One word shorter than a signature, so that the length of an
    /// encoding tells the two apart.
    Exact {
        len: usize,
        members: [i64; WORDS - 1],
    },
    Lossy(Signature),
}

/// The [`Bound`](Class::Bound) of an [`IntSet`]: 1,024 bits, in which each member sets one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Signature([u64; WORDS]);

/// What an [`IntSet`] must have. The integers in a query are always kept exactly.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct IntSetQuery {
    needs_all: bool,
    /// Ascending.
    members: Vec<i64>,
    signature: Signature,
}

fn hash(member: i64) -> u64 {
    let mixed = (member as u64).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

fn ascending(members: impl IntoIterator<Item = i64>) -> Vec<i64> {
    let mut members: Vec<_> = members.into_iter().collect();
    members.sort_unstable();
    members.dedup();
    members
}

impl Signature {
    fn of(members: &[i64]) -> Self {
        let mut words = [0; WORDS];
        for bit in members.iter().map(|member| (hash(*member) >> 54) as usize) {
            words[bit / 64] |= 1 << (bit % 64);
        }
        Self(words)
    }

    /// How many bits of `other` this lacks.
    #[inline]
    fn lacks(&self, other: &Self) -> u32 {
        self.0.iter().zip(other.0).map(|(ours, theirs)| (theirs & !ours).count_ones()).sum()
    }

    fn ones(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }
}

impl IntSet {
    /// The members in ascending order, if the set is small enough to have been kept exactly.
    pub fn members(&self) -> Option<&[i64]> {
        match &self.0 {
            Form::Exact { len, members } => Some(&members[..*len]),
            Form::Lossy(_) => None,
        }
    }
}

/// The empty set.
impl Default for IntSet {
    fn default() -> Self {
        Self::from([])
    }
}

impl FromIterator<i64> for IntSet {
    fn from_iter<I: IntoIterator<Item = i64>>(members: I) -> Self {
        let all = ascending(members);
        if all.len() >= WORDS {
            return Self(Form::Lossy(Signature::of(&all)));
        }
        let members = array::from_fn(|index| all.get(index).copied().unwrap_or(0));
        Self(Form::Exact { len: all.len(), members })
    }
}

impl<const N: usize> From<[i64; N]> for IntSet {
    fn from(members: [i64; N]) -> Self {
        members.into_iter().collect()
    }
}

impl fmt::Debug for IntSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.members() {
            Some(members) => f.debug_set().entries(members).finish(),
            None => f.debug_set().finish_non_exhaustive(),
        }
    }
}

impl IntSetQuery {
    /// The sets that have all of `members`. If there are none, that is every set.
    pub fn contains(members: impl IntoIterator<Item = i64>) -> Self {
        let members = ascending(members);
        Self { needs_all: true, signature: Signature::of(&members), members }
    }

    /// The sets that have any of `members`. If there are none, that is no set.
    pub fn overlaps(members: impl IntoIterator<Item = i64>) -> Self {
        Self { needs_all: false, ..Self::contains(members) }
    }
}

impl Encode for Signature {
    const LEN: Option<usize> = Some(8 * WORDS);

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.0.map(u64::to_le_bytes).as_flattened());
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self(words(bytes)?.map(u64::from_le_bytes)))
    }
}

impl Encode for IntSet {
    fn encode(&self, out: &mut Vec<u8>) {
        match &self.0 {
            Form::Exact { len, members } => {
                out.extend(members[..*len].iter().flat_map(|member| member.to_le_bytes()));
            }
            Form::Lossy(signature) => signature.encode(out),
        }
    }

    #[inline]
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (words, []) = bytes.as_chunks() else { return None };
        if words.len() >= WORDS {
            return Signature::decode(bytes).map(|signature| Self(Form::Lossy(signature)));
        }
        let members =
            array::from_fn(|index| words.get(index).map_or(0, |it| i64::from_le_bytes(*it)));
        Some(Self(Form::Exact { len: words.len(), members }))
    }
}

impl Class for IntSet {
    const NAME: &'static str = "rightlink.int_set";
    type Bound = Signature;
    type Query = IntSetQuery;

    fn bound(&self) -> Signature {
        match &self.0 {
            Form::Exact { len, members } => Signature::of(&members[..*len]),
            Form::Lossy(signature) => *signature,
        }
    }

    #[inline]
    fn union(a: &Signature, b: &Signature) -> Signature {
        Signature(array::from_fn(|index| a.0[index] | b.0[index]))
    }

    #[inline]
    fn matches(&self, query: &IntSetQuery) -> Match {
        let Some(members) = self.members() else {
            return if Self::may_match(&self.bound(), query) { Match::Maybe } else { Match::No };
        };
        let shared = members.iter().filter(|member| query.members.binary_search(member).is_ok());
        Match::from(shared.count() >= if query.needs_all { query.members.len() } else { 1 })
    }

    #[inline]
    fn may_match(bound: &Signature, query: &IntSetQuery) -> bool {
        let mut pairs = bound.0.iter().zip(query.signature.0);
        match query.needs_all {
            true => pairs.all(|(has, wanted)| wanted & !has == 0),
            false => pairs.any(|(has, wanted)| wanted & has != 0),
        }
    }

    /// The bits to be set, and among equals the bits that are.
    #[inline]
    fn penalty(bound: &Signature, new: &Signature) -> f64 {
        f64::from(bound.lacks(new)) + f64::from(bound.ones()) / (128 * WORDS) as f64
    }
}

/// By the lowest bits of their signatures, which similar sets are likely to share.
impl Sorted for IntSet {
    fn sort_key(&self) -> u128 {
        let Signature(words) = self.bound();
        let bits = (0..64 * WORDS).filter(|bit| words[bit / 64] >> (bit % 64) & 1 == 1);
        let padded = bits.chain(std::iter::repeat(0)).take(12);
        padded.fold(0, |key, bit| key << 10 | bit as u128)
    }
}
