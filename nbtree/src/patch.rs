//! Logging only the parts of a value that an update changes.

use rightlink_bufmgr::Malformed;
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// Values are compared in stretches of this length.
const GRAIN: usize = 16;

/// The new bytes follow.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct PieceHeader {
    /// From the start of the value.
    offset: U16,
    len: U16,
}

/// Pieces of a value, each after its header.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Patch<'a>(pub(crate) &'a [u8]);

impl<'a> Patch<'a> {
    /// Appends the patch that turns `old` into `new`, which is as long.
    #[inline]
    pub(crate) fn encode(old: &[u8], new: &[u8], out: &mut Vec<u8>) {
        let ((old_grains, old_rest), (new_grains, new_rest)) =
            (old.as_chunks::<GRAIN>(), new.as_chunks::<GRAIN>());
        let grains = old_grains.iter().zip(new_grains).map(|(old, new)| old != new);
        let mut differences = grains.chain([old_rest != new_rest, false]).enumerate();
        while let Some((first, _)) = differences.find(|(_, differs)| *differs) {
            let (end, _) = differences.find(|(_, differs)| !differs).expect("the last does not");
            let bytes = &new[first * GRAIN..new.len().min(end * GRAIN)];
            let [offset, len] = [first * GRAIN, bytes.len()].map(|number| U16::new(number as u16));
            out.extend_from_slice(PieceHeader { offset, len }.as_bytes());
            out.extend_from_slice(bytes);
        }
    }

    /// Each piece after its offset, ending at the first that is cut short.
    #[inline]
    pub(crate) fn pieces(self) -> impl Iterator<Item = Option<(usize, &'a [u8])>> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let bytes = Some(std::mem::take(&mut rest)).filter(|bytes| !bytes.is_empty())?;
            Some(PieceHeader::ref_from_prefix(bytes).ok().and_then(|(header, after)| {
                let piece;
                (piece, rest) = after.split_at_checked(header.len.get().into())?;
                Some((header.offset.get().into(), piece))
            }))
        })
    }

    #[inline]
    pub(crate) fn apply(self, value: &mut [u8]) -> Result<(), Malformed> {
        let mut copy = |(offset, bytes): (usize, &[u8])| {
            value.get_mut(offset..offset + bytes.len()).map(|place| place.copy_from_slice(bytes))
        };
        let applied = self.pieces().try_for_each(|piece| copy(piece?));
        applied.ok_or(Malformed("the patch lies outside the value"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_patch_gives_the_new_value_and_holds_little_but_what_differs() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut old: Vec<_> = (0..rng.usize(..200)).map(|_| rng.u8(..)).collect();
            let (mut new, mut patch) = (old.clone(), Vec::new());
            let changes = rng.usize(..6).min(old.len());
            (0..changes).for_each(|_| new[rng.usize(..old.len())] ^= 1);
            Patch::encode(&old, &new, &mut patch);
            assert!(patch.len() <= changes * (GRAIN + size_of::<PieceHeader>()));
            Patch(&patch).apply(&mut old).unwrap();
            assert_eq!(old, new);
        }
    }

    #[test]
    fn a_patch_that_is_cut_short_or_overruns_its_value_is_refused() {
        let mut patch = Vec::new();
        Patch::encode(&[0; 40], &[1; 40], &mut patch);
        assert!((1..patch.len()).all(|len| Patch(&patch[..len]).apply(&mut [0; 40]).is_err()));
        assert!(Patch(&patch).apply(&mut [0; 39]).is_err());
    }
}
