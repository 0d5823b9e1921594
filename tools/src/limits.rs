//! The engine's limits on lengths, applied before a database is made for what it would refuse.

use rightlink::{MAX_KEY_LEN, MAX_NAME_LEN, MAX_VALUE_LEN};

pub(crate) fn check_name(name: &str) -> Result<(), String> {
    check("name", name.len(), MAX_NAME_LEN)
}

pub(crate) fn check_key(key: &[u8]) -> Result<(), String> {
    check("key", key.len(), MAX_KEY_LEN)
}

pub(crate) fn check_value(value: &[u8]) -> Result<(), String> {
    check("value", value.len(), MAX_VALUE_LEN)
}

fn check(what: &str, len: usize, limit: usize) -> Result<(), String> {
    if len > limit {
        return Err(format!("the {what} has {len} bytes, and the limit is {limit}"));
    }
    Ok(())
}
