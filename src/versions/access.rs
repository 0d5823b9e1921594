//! Reading and writing any tree as a map from addresses to contents.
//!
//! | Tree | Address | Content |
//! |---|---|---|
//! | Table | the key | the value |
//! | Index | the key and the row | nothing |
//! | Unique index | the key | the row |
//! | GiST | the encoded key and the row | how many such entries there are |
//!
//! Setting a content twice is the same as setting it once, which lets a commit be applied again.

use rightlink_bufmgr::{Lsn, Seen};
use rightlink_gist::{self as gist, Encoded};
use rightlink_nbtree::{Entry, Expect, Inserted, Purpose, Sorting, Terms, Tree, Written};

use super::{Address, Change, OwnedAddress, Space};
use crate::handle::Handle;
use crate::{MAX_KEY_LEN, Result};

/// What is at an address, if anything.
pub(crate) type Content = Option<Vec<u8>>;

/// What a tree holds at an address.
#[derive(Clone, Debug)]
pub(crate) struct Stored {
    /// Under a custom order, its key need not be the bytes that were asked for.
    pub(crate) address: OwnedAddress,
    pub(crate) content: Content,
    pub(crate) lsn: Lsn,
}

pub(crate) fn encode_number(number: u64) -> Vec<u8> {
    number.to_le_bytes().to_vec()
}

/// A unique index's row, or a GiST's count. Zero if there is none.
pub(crate) fn decode_number(content: Option<&[u8]>) -> u64 {
    content.and_then(<[u8]>::first_chunk).map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

impl Space {
    /// `None` for a GiST.
    pub(crate) fn purpose(&self) -> Option<Purpose> {
        match &self.handle {
            Handle::BTree(tree) => Some(tree.purpose()),
            Handle::Gist(_) => None,
        }
    }

    /// Whether adding or removing an entry depends on what is there.
    pub(crate) fn writes_need_reads(&self) -> bool {
        matches!(self.purpose(), Some(Purpose::UniqueIndex) | None)
    }

    /// Whether a change that was read from the disk makes sense for this kind of tree.
    pub(crate) fn accepts(&self, Change { address, content }: Change<'_>) -> bool {
        let is_sized = |len: usize| content.is_none_or(|content| content.len() == len);
        address.key.len() <= MAX_KEY_LEN
            && match self.purpose() {
                Some(Purpose::Table) => address.row == 0,
                Some(Purpose::Index) => is_sized(0),
                Some(Purpose::UniqueIndex) => address.row == 0 && is_sized(size_of::<u64>()),
                None => is_sized(size_of::<u64>()) && decode_number(content) <= u32::MAX.into(),
            }
    }

    /// The address and content of a B-tree's entry.
    pub(super) fn dissect(&self, Entry { key, value, row }: Entry<'_>) -> (OwnedAddress, Vec<u8>) {
        let (row, content) = match self.purpose() {
            Some(Purpose::UniqueIndex) => (0, encode_number(row)),
            _ => (row, value.to_vec()),
        };
        (self.order().own(Address { key, row }), content)
    }

    /// The reverse of [`dissect`](Self::dissect).
    pub(super) fn entry<'a>(
        &self,
        Address { key, row }: Address<'a>,
        content: &'a [u8],
    ) -> Entry<'a> {
        match self.purpose() {
            Some(Purpose::UniqueIndex) => {
                Entry { key, value: &[], row: decode_number(Some(content)) }
            }
            _ => Entry { key, value: content, row },
        }
    }

    pub(crate) async fn read(&self, address: Address<'_>) -> Result<Seen<Content>> {
        let Address { key, row } = address;
        Ok(match &self.handle {
            Handle::BTree(tree) if tree.purpose() == Purpose::Table => {
                let mut bytes = Vec::new();
                let Seen { value, lsn } = tree.get(key, &mut bytes).await?;
                Seen { value: value.then_some(bytes), lsn }
            }
            Handle::BTree(tree) => {
                let Seen { value, lsn } = tree.find(key, row).await?;
                let entry = value.map(|found| Entry { key, value: &[], row: found.row });
                Seen { value: entry.map(|entry| self.dissect(entry).1), lsn }
            }
            Handle::Gist(tree) => {
                let Seen { value, lsn } = (class(tree).equals)(tree, key, row).await?;
                let copies = value.iter().filter(|bytes| *bytes == key).count() as u64;
                Seen { value: (copies > 0).then(|| encode_number(copies)), lsn }
            }
        })
    }

    /// Like [`read`](Self::read), for an address that is locked.
    pub(crate) async fn read_stored(&self, address: Address<'_>) -> Result<Stored> {
        let Seen { value: content, lsn } = self.read(address).await?;
        let mut spelling = None;
        if let Handle::BTree(tree) = &self.handle
            && tree.sorting() == Sorting::Custom
            && content.is_some()
        {
            spelling = tree.find(address.key, address.row).await?.value.map(|found| found.key);
        }
        let address = Address { key: spelling.as_deref().unwrap_or(address.key), ..address };
        Ok(Stored { address: self.order().own(address), content, lsn })
    }

    /// Whether going from one content to another takes at most one logged action.
    pub(crate) fn is_one_action(&self, from: Option<&[u8]>, to: Option<&[u8]>) -> bool {
        match self.purpose() {
            Some(Purpose::Table | Purpose::Index) => true,
            Some(Purpose::UniqueIndex) => from.is_none() || to.is_none() || from == to,
            None => decode_number(from).abs_diff(decode_number(to)) <= 1,
        }
    }

    /// Makes a change at a locked address, and says whether anything was there. `None` if it was not
    /// admitted. `before` is what is there, and may be left out unless
    /// [writes need reads](Self::writes_need_reads).
    pub(crate) async fn write(
        &self,
        terms: Terms<'_>,
        Change { address, content }: Change<'_>,
        before: Option<&Stored>,
    ) -> Result<Option<Seen<bool>>> {
        // A unique index's key keeps its bytes when it passes to another row.
        let Address { key, row } = before.map_or(address, |before| before.address.get());
        let from = before.and_then(|before| before.content.as_deref());
        let tree = match &self.handle {
            Handle::BTree(tree) => tree,
            Handle::Gist(tree) => {
                let counts = [from, content].map(decode_number);
                return Box::pin(set_count(tree, terms, Address { key, row }, counts)).await;
            }
        };
        if tree.purpose() == Purpose::Table {
            let written = tree.write_on(terms, key, content, Expect::Anything).await?;
            return Ok(written.map(|seen| seen.map(|written| written == Written::OverValue)));
        }
        let rows = match tree.purpose() {
            Purpose::UniqueIndex => [from.filter(|_| from != content), content]
                .map(|content| content.map(|_| decode_number(content))),
            _ if content.is_some() => [None, Some(row)],
            _ => [Some(row), None],
        };
        Box::pin(replace_row(tree, terms, key, rows)).await
    }

    /// For a GiST: the encodings of the entries of `row` whose keys are equal to `key`.
    pub(crate) async fn equals(&self, key: &[u8], row: u64) -> Result<Seen<Vec<Vec<u8>>>> {
        let Handle::Gist(tree) = &self.handle else { unreachable!("its kind has been checked") };
        Ok((class(tree).equals)(tree, key, row).await?)
    }

    /// For a GiST: whether two encodings stand for equal keys.
    pub(crate) fn are_equal(&self, a: &[u8], b: &[u8]) -> bool {
        matches!(&self.handle, Handle::Gist(tree) if (class(tree).are_equal)(a, b))
    }
}

fn class(tree: &gist::Tree) -> &Encoded {
    tree.encoded().expect("a tree without its code is neither read nor written")
}

async fn replace_row(
    tree: &Tree,
    terms: Terms<'_>,
    key: &[u8],
    [old, new]: [Option<u64>; 2],
) -> Result<Option<Seen<bool>>> {
    let mut done = Seen { value: false, lsn: Lsn::ZERO };
    if let Some(row) = old {
        let Some(removed) = tree.remove_row(terms, key, row).await? else { return Ok(None) };
        done = removed;
    }
    if let Some(row) = new {
        let Some(inserted) = tree.insert_row(terms, key, row, None).await? else { return Ok(None) };
        done = inserted.map(|inserted| done.value || inserted != Inserted::New);
    }
    Ok(Some(done))
}

async fn set_count(
    tree: &gist::Tree,
    terms: Terms<'_>,
    Address { key, row }: Address<'_>,
    [from, to]: [u64; 2],
) -> Result<Option<Seen<bool>>> {
    let (write, mut lsn) =
        (if to > from { class(tree).insert } else { class(tree).remove }, Lsn::ZERO);
    for _ in 0..from.abs_diff(to) {
        let Some(done) = write(tree, key, row, terms.admit).await? else { return Ok(None) };
        lsn = lsn.max(done.lsn);
    }
    Ok(Some(Seen { value: from > 0, lsn }))
}
