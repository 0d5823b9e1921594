//! Rightlink.
