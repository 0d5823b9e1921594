//! Naming the columns of a key by position, at compile time.

use std::cmp::Reverse;

use super::Key;
use super::codec::Skip;
use super::composite::for_each_tuple;

/// A key that has a column number `N`, counting from 0.
///
/// A tuple has a column for each element, and any other built-in key is its own column 0. For
/// conditions on a key type of your own use `(K,)`, which is stored just as `K` is. This trait cannot
/// be implemented outside this crate.
#[diagnostic::on_unimplemented(message = "the key `{Self}` has no column {N}")]
pub trait Column<const N: usize>: Key + sealed::Columns {
    /// The column's type.
    type Type: Key;
}

mod sealed {
    pub trait Columns {
        /// How to pass over each column.
        const SKIPS: &'static [super::Skip];
    }
}

macro_rules! one_column {
    ($([$($generics:tt)*] $type:ty),*) => {$(
        impl<$($generics)*> sealed::Columns for $type {
            const SKIPS: &'static [Skip] = &[Self::skip];
        }

        impl<$($generics)*> Column<0> for $type {
            type Type = Self;
        }
    )*};
    ($($type:ty),*) => {
        one_column!($([] $type),*);
    };
}

one_column!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);
one_column!(f32, f64, bool, char, String, Vec<u8>);
one_column!([const N: usize] [u8; N], [K: Key] Option<K>, [K: Key] Reverse<K>);

macro_rules! tuple_columns {
    ($($position:tt $column:ident),*) => {
        impl<$($column: Key),*> sealed::Columns for ($($column,)*) {
            const SKIPS: &'static [Skip] = &[$($column::skip),*];
        }

        tuple_columns!(@each [$($column)*] $($position $column)*);
    };
    (@each $all:tt $($position:tt $column:ident)*) => {
        $(tuple_columns!(@one $all $position $column);)*
    };
    (@one [$($all:ident)*] $position:tt $column:ident) => {
        impl<$($all: Key),*> Column<$position> for ($($all,)*) {
            type Type = $column;
        }
    };
}

for_each_tuple!(tuple_columns);
