//! Entries by the bytes of their keys, for a caller that does not know the class.

use futures_core::future::BoxFuture;
use rightlink_bufmgr::{Admit, Seen, Step};

use crate::keys::covers;
use crate::layout::Node;
use crate::walk::Walk;
use crate::{Class, Error, Result, Tree};

type Pending<'a, T> = BoxFuture<'a, Result<T>>;
type Write = for<'a> fn(&'a Tree, &'a [u8], u64, Admit<'a>) -> Pending<'a, Option<Seen<bool>>>;
type Equals = for<'a> fn(&'a Tree, &'a [u8], u64) -> Pending<'a, Seen<Vec<Vec<u8>>>>;

/// A class's operations on encoded keys. Each takes a key and a row.
#[derive(Clone, Copy, Debug)]
pub struct Encoded {
    /// Adds an entry. `None` if it was not admitted.
    pub insert: Write,
    /// Removes an entry with exactly these bytes, and says whether there was one. `None` if it was
    /// not admitted.
    pub remove: Write,
    /// The encoding of each entry of this row whose key is equal to this one.
    pub equals: Equals,
    /// Whether two encodings stand for equal keys.
    pub are_equal: fn(&[u8], &[u8]) -> bool,
}

impl Encoded {
    pub(crate) fn of<K: Class>() -> Self {
        Self {
            insert: |tree, bytes, row, admit| {
                Box::pin(async move {
                    let inserted = tree.insert(&decode::<K>(bytes)?, row, admit).await?;
                    Ok(inserted.map(|Seen { lsn, .. }| Seen { value: true, lsn }))
                })
            },
            remove: |tree, bytes, row, admit| {
                Box::pin(async move {
                    tree.remove_spelt(&decode::<K>(bytes)?, Some(bytes), row, admit).await
                })
            },
            equals: |tree, bytes, row| {
                Box::pin(async move { tree.equals(&decode::<K>(bytes)?, row).await })
            },
            are_equal: |a, b| K::decode(a).is_some_and(|a| Some(a) == K::decode(b)),
        }
    }
}

fn decode<K: Class>(bytes: &[u8]) -> Result<K> {
    K::decode(bytes).ok_or(Error::FaultyClass("it no longer decodes a key that it encoded"))
}

impl Tree {
    /// `None` until the tree has [learnt](Self::learn) its class.
    pub fn encoded(&self) -> Option<&Encoded> {
        self.code.get().map(|code| &code.encoded)
    }

    async fn equals<K: Class>(&self, key: &K, row: u64) -> Result<Seen<Vec<Vec<u8>>>> {
        let (bound, mut walk, mut found) = (key.bound(), Walk::new(self), Vec::new());
        let mut read = |walk: &mut Walk, _, node: Node<'_>| {
            if !node.is_leaf() {
                return walk.push_wanted::<K>(self, node, |outer| covers::<K>(outer, &bound));
            }
            for entry in self.keys::<K>(node)? {
                if entry.row() == row && self.decode::<K>(node, entry)? == *key {
                    found.push(entry.key.to_vec());
                }
            }
            Ok(())
        };
        let search = |step: &Step<'_>| {
            while walk.visit(self, step, &mut read)?.is_some() {}
            Ok(())
        };
        self.run(search).await?;
        Ok(Seen { value: found, lsn: walk.lsn() })
    }
}
