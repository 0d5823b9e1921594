//! Posting lists: the rows of one index key, ascending.
//!
//! The first row is stored with the key. Each later one is its distance from the one before, in as
//! few bytes as that needs: seven bits a byte, low bits first, and the top bit set on all but the last.

const MORE: u8 = 0x80;

/// How many rows there are, the first included.
#[inline]
pub(crate) fn count(list: &[u8]) -> usize {
    1 + list.iter().filter(|byte| **byte & MORE == 0).count()
}

/// The rows of a valid list.
pub(crate) fn rows(first: u64, list: &[u8]) -> impl Iterator<Item = u64> {
    let later = distances(list).flatten().scan(first, |row, distance| {
        *row += distance;
        Some(*row)
    });
    std::iter::once(first).chain(later)
}

/// Whether `list` is exactly what [`encode`] gives for some rows from `first` on.
pub(crate) fn is_valid(first: u64, list: &[u8]) -> bool {
    distances(list).try_fold(first, |row, distance| row.checked_add(distance?)).is_some()
}

/// The first of `rows`, which ascend, and the list of the rest. `None` if there are no rows.
pub(crate) fn encode(rows: impl IntoIterator<Item = u64>) -> Option<(u64, Vec<u8>)> {
    let mut rows = rows.into_iter();
    let (first, mut list) = (rows.next()?, Vec::new());
    rows.fold(first, |before, row| {
        push(&mut list, row - before);
        row
    });
    Some((first, list))
}

/// Adds a row that is `distance` beyond the last.
pub(crate) fn push(list: &mut Vec<u8>, mut distance: u64) {
    while distance >= u64::from(MORE) {
        list.push(distance as u8 | MORE);
        distance >>= 7;
    }
    list.push(distance as u8);
}

/// The bytes that [`push`] adds.
pub(crate) fn distance_len(distance: u64) -> usize {
    (distance.max(1).ilog2() / 7 + 1) as usize
}

/// `None` for one that is zero, too large, cut short or longer than it need be.
fn distances(list: &[u8]) -> impl Iterator<Item = Option<u64>> {
    list.split_inclusive(|byte| byte & MORE == 0).map(|bytes| match *bytes {
        [small @ 1..MORE] => Some(small.into()),
        [.., 1..MORE] => bytes.iter().try_rfold(0u64, |high, byte| {
            Some(high.checked_mul(MORE.into())? | u64::from(byte & !MORE))
        }),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_of_every_spacing_round_trip() {
        let all: Vec<u64> =
            [0].into_iter().chain((0..64).map(|bit| 1 << bit)).chain([u64::MAX]).collect();
        for original in [&all[..], &[0, u64::MAX], &[7], &[1, 128, 256, 385]] {
            let (first, list) = encode(original.iter().copied()).unwrap();
            assert!(is_valid(first, &list));
            assert_eq!(count(&list), original.len());
            assert_eq!(
                list.len(),
                original.windows(2).map(|pair| distance_len(pair[1] - pair[0])).sum()
            );
            assert!(rows(first, &list).eq(original.iter().copied()));
        }
    }

    #[test]
    fn lists_that_repeat_overflow_pad_or_break_off_are_invalid() {
        let too_wide = [&[0xff; 9][..], &[2]].concat();
        for list in [&[0][..], &[0x81], &[0x81, 0], &too_wide] {
            assert!(!is_valid(0, list), "{list:?}");
        }
        assert!(!is_valid(u64::MAX, &[1]));
    }
}
