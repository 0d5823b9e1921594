//! Values of any serde type.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{CodecError, Value};

/// Stores values of the serde type `T` in the [postcard](https://docs.rs/postcard) format. Writes take
/// `&T`, and reads give `T`. It needs the `serde` feature.
///
/// The format is compact because it stores no names. So a struct's fields cannot be added to or
/// reordered later (an enum can gain variants at its end), and the serde attributes that rely on
/// names or leave fields out (`flatten`, `untagged`, `tag`, `skip_serializing_if`) do not work.
///
/// ```
/// # fn main() -> rightlink::Result<()> {
/// # let directory = tempfile::tempdir().unwrap();
/// # let db = rightlink::Db::open(directory.path())?;
/// use rightlink::typed::Postcard;
///
/// #[derive(serde::Serialize, serde::Deserialize, Debug, PartialEq)]
/// struct User {
///     name: String,
///     born: u16,
/// }
///
/// let users = db.table("users")?.typed::<u64, Postcard<User>>();
/// let ada = User { name: "Ada".into(), born: 1815 };
/// users.put(1, &ada)?;
/// assert_eq!(users.get(1)?, Some(ada));
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Postcard<T>(PhantomData<fn() -> T>);

impl<T: Serialize + DeserializeOwned + 'static> Value for Postcard<T> {
    type Owned = T;
    type Ref<'a> = &'a T;

    fn lend(value: &T) -> &T {
        value
    }

    fn to_bytes(value: &T) -> Result<Vec<u8>, CodecError> {
        postcard::to_allocvec(value).map_err(CodecError::new)
    }

    fn from_bytes(bytes: Vec<u8>) -> Result<T, CodecError> {
        match postcard::take_from_bytes(&bytes).map_err(CodecError::new)? {
            (value, []) => Ok(value),
            _ => Err(CodecError::TOO_LONG),
        }
    }
}
