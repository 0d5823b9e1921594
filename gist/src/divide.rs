//! Dividing entries that overflow a page into pieces that each fit one.
//!
//! The class's pick-split knows nothing of sizes, so one side may still be too large, and is then
//! divided again. An edit adds at most two entries, so the other side fits.

use std::mem;

use crate::Class;
use crate::layout::MAX_PIECES;

/// An entry's position in the list that is being divided.
type Index = usize;

#[derive(Debug)]
pub(crate) struct Division {
    /// At least two, and at most [`MAX_PIECES`]. Each has at least two entries.
    pub(crate) pieces: Vec<Vec<Index>>,
    /// Whether the class's choice had to be overruled.
    pub(crate) repaired: bool,
}

/// `sizes` add up to more than `capacity`, and to no more than one and a half times it.
pub(crate) fn divide<K: Class>(bounds: &[K::Bound], sizes: &[usize], capacity: usize) -> Division {
    let size = |piece: &[Index]| piece.iter().map(|index| sizes[*index]).sum::<usize>();
    let mut division = Division { pieces: Vec::new(), repaired: false };
    let mut rest: Vec<Index> = (0..sizes.len()).collect();
    while size(&rest) > capacity {
        let is_last_chance = division.pieces.len() + 2 == MAX_PIECES;
        let [mut small, mut large] = pick::<K>(bounds, &rest);
        if small.is_empty() {
            [small, large] = halve(rest, sizes);
            division.repaired = true;
        }
        // Pages with one child would let the tree grow as tall as it has entries.
        let least = ((small.len() + large.len()) / 10).max(2);
        if small.len() < least {
            small.extend(large.drain(..least - small.len()));
            division.repaired = true;
        }
        if size(&small) > size(&large) {
            mem::swap(&mut small, &mut large);
        }
        if is_last_chance && size(&large) > capacity {
            [small, large] = halve([small, large].concat(), sizes);
            division.repaired = true;
        }
        division.pieces.push(small);
        rest = large;
    }
    division.pieces.push(rest);
    division
}

/// The class's two sides, the one with fewer entries first.
fn pick<K: Class>(bounds: &[K::Bound], entries: &[Index]) -> [Vec<Index>; 2] {
    let mut moves = vec![false; entries.len()];
    if entries.len() == bounds.len() {
        K::pick_split(bounds, &mut moves);
    } else {
        let subset: Vec<_> = entries.iter().map(|index| bounds[*index].clone()).collect();
        K::pick_split(&subset, &mut moves);
    }
    let mut sides = [Vec::new(), Vec::new()];
    entries.iter().zip(moves).for_each(|(index, moves)| sides[usize::from(moves)].push(*index));
    sides.sort_by_key(Vec::len);
    sides
}

/// Two sides of nearly equal size. Both fit, since no entry takes more than a quarter of a page.
fn halve(mut entries: Vec<Index>, sizes: &[usize]) -> [Vec<Index>; 2] {
    let mut room = entries.iter().map(|index| sizes[*index]).sum::<usize>() / 2;
    let fits = |index: &&Index| room.checked_sub(sizes[**index]).map(|left| room = left).is_some();
    let second = entries.split_off(entries.iter().take_while(fits).count());
    [entries, second]
}
