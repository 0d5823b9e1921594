//! Reading choices and edits from a fuzzer's bytes.

/// Longer inputs only slow the search down.
const MAX_LEN: usize = 128;

pub(super) struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self(&bytes[..bytes.len().min(MAX_LEN)])
    }

    /// `None` once the input is used up.
    pub(super) fn choose<'c, T>(&mut self, choices: &'c [T]) -> Option<&'c T> {
        choices.get(usize::from(u16::from_le_bytes(self.take()?)) % choices.len())
    }

    /// Changes up to eight of `bytes`. Fields crowd at the start and the end, so edits do too.
    pub(super) fn edit(&mut self, bytes: &mut [u8]) {
        let Some([how, low, high, value]) = self.take() else { return };
        let (len, anywhere) = (bytes.len(), usize::from(u16::from_le_bytes([low, high])));
        let at = match how % 4 {
            0 => anywhere % len.min(48),
            1 => anywhere % len.min(128),
            2 => len - 1 - anywhere % len.min(128),
            _ => anywhere % len,
        };
        let width = (1 << (how >> 2 & 3)).min(len - at);
        match how >> 4 {
            0..4 => bytes[at] ^= 1 << (value % 8),
            4..7 => bytes[at] = bytes[at].wrapping_add(value % 16).wrapping_sub(8),
            // As likely as not, the number of another page.
            7..10 => bytes[at & !3] = value % 64,
            10..12 => bytes[at] = value,
            12 => bytes[at..][..width].fill(0),
            13 => bytes[at..][..width].fill(0xff),
            _ => {
                let from = (at + usize::from(value)) % (len - width + 1);
                bytes.copy_within(from..from + width, at);
            }
        }
    }

    /// Usually leaves `bytes` as they are.
    pub(super) fn shorten(&mut self, bytes: &mut Vec<u8>) {
        let cut = self.take().map_or(0, |[byte]| byte.saturating_sub(224));
        bytes.truncate(bytes.len().saturating_sub(cut.into()));
    }

    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*taken)
    }
}
