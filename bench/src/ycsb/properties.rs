//! Named settings, each remembering where it came from so that an error can point there.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;

use super::syntax;
use crate::Error;

/// Named settings. A later assignment replaces an earlier one.
#[derive(Clone, Debug, Default)]
pub struct Properties {
    entries: BTreeMap<String, Entry>,
    notes: RefCell<Vec<String>>,
}

#[derive(Clone, Debug)]
struct Entry {
    value: String,
    /// `file:line`, for an entry from a file.
    place: Option<String>,
    /// Whatever nobody asks for is unknown, so no separate list of names can go stale.
    was_read: Cell<bool>,
}

impl Properties {
    /// Sets one property.
    pub fn set(&mut self, name: &str, value: impl Display) {
        self.insert(name.to_owned(), value.to_string(), None);
    }

    /// Sets one property unless it is set already.
    pub fn set_default(&mut self, name: &str, value: impl Display) {
        if !self.contains(name) {
            self.set(name, value);
        }
    }

    /// Sets everything in a Java properties file.
    pub fn read_file(&mut self, path: &Path) -> Result<(), Error> {
        let place = |line| format!("{}:{line}", path.display());
        let assignments = syntax::parse(&syntax::read_text(path)?)
            .map_err(|(line, problem)| Error::Usage(format!("{}: {problem}", place(line))))?;
        for assignment in assignments {
            self.insert(assignment.name, assignment.value, Some(place(assignment.line)));
        }
        Ok(())
    }

    fn insert(&mut self, name: String, value: String, place: Option<String>) {
        self.entries.insert(name, Entry { value, place, was_read: Cell::new(false) });
    }

    /// Whether the property is set.
    pub fn contains(&self, name: &str) -> bool {
        self.entries.contains_key(name)
    }

    /// The property's value as written.
    pub fn text(&self, name: &str) -> Option<&str> {
        let entry = self.entries.get(name)?;
        entry.was_read.set(true);
        Some(&entry.value)
    }

    /// The property's value, converted. `expected` describes what `convert` accepts.
    pub fn parse<T>(
        &self,
        name: &str,
        expected: &str,
        convert: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let invalid = || self.invalid(name, format_args!("expected {expected}"));
        self.text(name).map(|text| convert(text).ok_or_else(invalid)).transpose()
    }

    /// A whole number within `range`.
    pub fn integer(&self, name: &str, range: RangeInclusive<u64>) -> Result<Option<u64>, Error> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.parse(name, &expected, |text| text.parse().ok().filter(|n| range.contains(n)))
    }

    /// A number within `range`.
    pub fn real(&self, name: &str, range: RangeInclusive<f64>) -> Result<Option<f64>, Error> {
        let expected = format!("a number from {} to {}", range.start(), range.end());
        self.parse(name, &expected, |text| text.parse().ok().filter(|n| range.contains(n)))
    }

    /// `true` or `false`.
    pub fn flag(&self, name: &str, default: bool) -> Result<bool, Error> {
        let value = self.parse(name, "true or false", |text| text.to_lowercase().parse().ok())?;
        Ok(value.unwrap_or(default))
    }

    /// One of several words, the first being the default.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<T, Error> {
        let words: Vec<&str> = choices.iter().map(|(word, _)| *word).collect();
        let position = self.parse(name, &format!("one of {}", words.join(", ")), |text| {
            words.iter().position(|word| word.eq_ignore_ascii_case(text))
        })?;
        Ok(choices[position.unwrap_or(0)].1)
    }

    /// An error that quotes the property and its place.
    pub fn invalid(&self, name: &str, problem: impl Display) -> Error {
        Error::Usage(format!("{}: {problem}", self.quote(name)))
    }

    /// Keeps a remark about a property for [`finish`](Self::finish).
    pub fn note(&self, name: &str, remark: impl Display) {
        self.notes.borrow_mut().push(format!("{}: {remark}", self.quote(name)));
    }

    fn quote(&self, name: &str) -> String {
        let Some(entry) = self.entries.get(name) else { return name.to_owned() };
        let place = entry.place.as_ref().map_or(String::new(), |place| format!("{place}: "));
        // Invisible characters are spelled out, since they may be the very mistake.
        let assignment = format!("{name}={}", entry.value).escape_debug().to_string();
        place + &assignment.replace("\\\"", "\"").replace("\\'", "'")
    }

    /// Call when everything has been read. Returns remarks for the user.
    ///
    /// Unknown names are ignored, as YCSB's files are shared between stores. One of ours that is
    /// unknown can only be a mistake, and would measure something other than what was meant.
    pub fn finish(&self) -> Result<Vec<String>, Error> {
        for (name, _) in self.entries.iter().filter(|(_, entry)| !entry.was_read.get()) {
            if name.to_lowercase().starts_with("rightlink.") {
                let known = "rightlink.dir, rightlink.cache, rightlink.durability, rightlink.tasks";
                return Err(self.invalid(name, format_args!("unknown property; ours are {known}")));
            }
            self.note(name, "unknown property, ignored");
        }
        Ok(self.notes.take())
    }

    /// Properties from blank-separated `name=value` words.
    #[cfg(test)]
    pub(crate) fn from_words(words: &str) -> Self {
        let mut properties = Self::default();
        for word in words.split_whitespace() {
            let (name, value) = word.split_once('=').unwrap();
            properties.set(name, value);
        }
        properties
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_value_is_reported_with_its_file_and_line() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "# counts\r\ncount=1,000\r\n").unwrap();
        let mut properties = Properties::default();
        properties.read_file(file.path()).unwrap();
        assert_eq!(
            properties.integer("count", 0..=9).unwrap_err().to_string(),
            format!(
                "{}:2: count=1,000: expected a whole number from 0 to 9",
                file.path().display()
            )
        );
    }

    #[test]
    fn only_our_own_unknown_names_are_errors() {
        let properties = Properties::from_words("known=1 rocksdb.dir=x");
        assert_eq!(properties.text("known"), Some("1"));
        assert_eq!(properties.finish().unwrap(), ["rocksdb.dir=x: unknown property, ignored"]);

        let error = Properties::from_words("rightlink.cach=1").finish().unwrap_err();
        assert!(error.to_string().starts_with("rightlink.cach=1: unknown property"));
    }
}
