//! Tables and indexes whose keys and values are Rust types.
//!
//! A [`Key`] is stored as bytes that sort as the key does, so the tree needs no comparator. Calls take
//! the borrowed form of a type, such as `(&str, u32)` for `(String, u32)`, and give back the owned one.
//!
//! ```
//! # fn main() -> rightlink::Result<()> {
//! # let directory = tempfile::tempdir().unwrap();
//! # let db = rightlink::Db::open(directory.path())?;
//! let rain = db.table("rain")?.typed::<(String, i32), f64>();
//! rain.put(("Bergen", 2023), 2571.0)?;
//! rain.put(("Bergen", 2024), 3124.5)?;
//! rain.put(("Cairo", 2024), 18.2)?;
//! assert_eq!(rain.get(("Cairo", 2024))?, Some(18.2));
//!
//! for entry in rain.select(|key| key.eq::<0>("Bergen").ge::<1>(2000)).rev() {
//!     let ((city, year), millimetres) = entry?;
//!     println!("{city} {year} {millimetres}");
//! }
//! # Ok(())
//! # }
//! ```
//!
//! The types are not stored. Bytes that do not fit them give [`Error::Decode`](crate::Error::Decode),
//! but a wrong type of the same shape (`i64` for `u64`) reads wrong numbers. A tree that has a
//! comparator of its own does not sort as these types do, so a typed view of it is meaningless.

mod codec;
mod column;
mod composite;
mod conditions;
mod index;
mod key;
mod plan;
#[cfg(feature = "serde")]
mod postcard;
mod range;
mod scalar;
mod scope;
mod table;
mod value;
mod within;

pub use codec::{CodecError, Decoder, Encoder};
pub use column::Column;
pub use conditions::Where;
pub use index::Index;
pub use key::{Key, decode_key, encode_key};
#[cfg(feature = "serde")]
pub use postcard::Postcard;
pub use range::{Range, RangeStream};
pub use scope::{Reader, Writer};
pub use table::Table;
pub use value::Value;
