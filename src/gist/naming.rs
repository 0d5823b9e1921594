//! Opening, listing and dropping GiSTs.

use super::Class;
use crate::listing::{Kind, Spec};
use crate::{Db, Gist, Result};

impl Db {
    /// The GiST called `name`, created empty if there is none. One that was created with another
    /// class gives [`WrongKind`](crate::Error::WrongKind).
    pub fn gist<K: Class>(&self, name: &str) -> Result<Gist<K>> {
        self.engine.block_on(self.gist_async(name))
    }

    /// The async twin of [`gist`](Self::gist).
    pub async fn gist_async<K: Class>(&self, name: &str) -> Result<Gist<K>> {
        Ok(Gist::new(self, name, self.tree(name, &spec::<K>()).await?))
    }

    /// The GiST called `name`, if there is one.
    pub fn open_gist<K: Class>(&self, name: &str) -> Result<Option<Gist<K>>> {
        self.engine.block_on(self.open_gist_async(name))
    }

    /// The async twin of [`open_gist`](Self::open_gist).
    pub async fn open_gist_async<K: Class>(&self, name: &str) -> Result<Option<Gist<K>>> {
        let tree = self.existing_tree(name, &spec::<K>()).await?;
        Ok(tree.map(|tree| Gist::new(self, name, tree)))
    }

    /// The names of the GiSTs, in order.
    pub fn gists(&self) -> Result<Vec<String>> {
        self.engine.block_on(self.gists_async())
    }

    /// The async twin of [`gists`](Self::gists).
    pub async fn gists_async(&self) -> Result<Vec<String>> {
        self.tree_names(is_gist).await
    }

    /// Removes a GiST of any class, as [`drop_table`](Self::drop_table) does a table.
    pub fn drop_gist(&self, name: &str) -> Result<bool> {
        self.engine.block_on(self.drop_gist_async(name))
    }

    /// The async twin of [`drop_gist`](Self::drop_gist).
    pub async fn drop_gist_async(&self, name: &str) -> Result<bool> {
        self.drop_tree(name, is_gist).await
    }
}

fn spec<K: Class>() -> Spec {
    Spec { kind: Kind::Gist, code: K::NAME.to_owned() }
}

fn is_gist(spec: &Spec) -> bool {
    spec.kind == Kind::Gist
}
