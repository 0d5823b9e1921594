//! Serde values.

use rightlink::Error;
use rightlink::typed::{Postcard, Value};
use serde::{Deserialize, Serialize};

use crate::fixture::{all, open};

#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
struct User {
    name: String,
    born: u16,
    tags: Vec<Option<i8>>,
}

#[test]
fn serde_values_are_stored_as_postcard_and_come_back() {
    let (_directory, db) = open();
    let users = db.table("users").unwrap().typed::<u8, Postcard<User>>();
    let ada = User { name: "Ada".into(), born: 1815, tags: vec![None, Some(-1)] };
    users.put(1, &ada).unwrap();
    assert_eq!(users.untyped().get([1]).unwrap().unwrap(), b"\x03Ada\x97\x0E\x02\0\x01\xFF");
    assert_eq!(all(users.range(..)), [(1, ada)]);
}

#[test]
fn short_long_and_boastful_values_are_errors() {
    let (_directory, db) = open();
    let users = db.table("users").unwrap().typed::<u8, Postcard<User>>();
    let endless_tags = b"\0\0\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x7F";
    for bytes in [&b"\x03Ad"[..], b"\0\0\0\0", endless_tags] {
        users.untyped().put([1], bytes).unwrap();
        assert!(matches!(users.get(1), Err(Error::Decode { .. })), "{bytes:?}");
    }
}

#[test]
fn a_type_that_the_format_cannot_hold_is_refused() {
    #[derive(Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        user: User,
    }
    let user = User { name: String::new(), born: 0, tags: Vec::new() };
    assert!(Postcard::<Flat>::to_bytes(&Flat { user }).is_err());
}
