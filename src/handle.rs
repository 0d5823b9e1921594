//! A tree of either kind, and its pages.

use std::sync::Arc;

use rightlink_aio::Result;
use rightlink_bufmgr::{Check, Owner, PageFormat, PageHeader};
use rightlink_gist as gist;
use rightlink_nbtree::{self as nbtree, Tree};

/// How the buffer manager changes and checks the pages of every kind of tree.
pub(crate) const FORMAT: PageFormat = PageFormat {
    apply: |page, change| match change.first() {
        Some(code) if gist::CHANGE_CODES.contains(code) => (gist::FORMAT.apply)(page, change),
        _ => (nbtree::FORMAT.apply)(page, change),
    },
    verify: |page| match PageHeader::of(page).kind {
        gist::PAGE_KIND => (gist::FORMAT.verify)(page),
        _ => (nbtree::FORMAT.verify)(page),
    },
    successor: |page| match PageHeader::of(page).kind {
        gist::PAGE_KIND => (gist::FORMAT.successor)(page),
        _ => (nbtree::FORMAT.successor)(page),
    },
};

/// The one handle to a tree. Making it needs no user code.
#[derive(Clone, Debug)]
pub(crate) enum Handle {
    BTree(Arc<Tree>),
    Gist(Arc<gist::Tree>),
}

impl Handle {
    pub(crate) fn owner(&self) -> Owner {
        match self {
            Self::BTree(tree) => tree.owner(),
            Self::Gist(tree) => tree.owner(),
        }
    }

    pub(crate) fn destroy(&self) {
        match self {
            Self::BTree(tree) => tree.destroy(),
            Self::Gist(tree) => tree.destroy(),
        }
    }

    pub(crate) async fn check(&self, check: &mut Check<'_>) -> Result<()> {
        match self {
            Self::BTree(tree) => tree.check(check).await,
            Self::Gist(tree) => tree.check(check).await,
        }
    }

    pub(crate) async fn vacuum(&self) -> crate::Result<()> {
        match self {
            Self::BTree(tree) => Ok(tree.vacuum().await?),
            Self::Gist(tree) => Ok(tree.vacuum().await?),
        }
    }

    pub(crate) async fn compact(&self) -> crate::Result<()> {
        match self {
            Self::BTree(tree) => Ok(tree.compact().await?),
            Self::Gist(tree) => Ok(tree.compact().await?),
        }
    }

    /// For a listing whose kind is known to be one of the B-trees.
    pub(crate) fn into_btree(self) -> Arc<Tree> {
        match self {
            Self::BTree(tree) => tree,
            Self::Gist(_) => unreachable!("its kind has been checked"),
        }
    }

    /// For a listing whose kind is known to be a GiST.
    pub(crate) fn into_gist(self) -> Arc<gist::Tree> {
        let Self::Gist(tree) = self else { unreachable!("its kind has been checked") };
        tree
    }
}
