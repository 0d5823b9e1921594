//! An operator class from outside the crate: words, found by the letters that they use.

use rightlink::Db;
use rightlink::gist::{Class, Encode, Match};

/// A leaf's key, of any length.
#[derive(Debug, PartialEq)]
struct Word(String);

/// An inner page's bound, and a query: a bit for each letter from `a` to `z`.
#[derive(Clone, Copy, PartialEq)]
struct Letters(u32);

fn letters(text: &str) -> Letters {
    Letters(text.bytes().filter(u8::is_ascii_lowercase).fold(0, |all, it| all | 1 << (it - b'a')))
}

impl Encode for Word {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.0.bytes());
    }
    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self(str::from_utf8(bytes).ok()?.to_owned()))
    }
}

impl Encode for Letters {
    const LEN: Option<usize> = Some(4);
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.0.to_le_bytes());
    }
    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self(u32::from_le_bytes(bytes.try_into().ok()?)))
    }
}

impl Class for Word {
    const NAME: &'static str = "example.word";
    type Bound = Letters;
    type Query = Letters;

    fn bound(&self) -> Letters {
        letters(&self.0)
    }
    fn union(a: &Letters, b: &Letters) -> Letters {
        Letters(a.0 | b.0)
    }
    fn matches(&self, wanted: &Letters) -> Match {
        Self::may_match(&self.bound(), wanted).into()
    }
    fn may_match(bound: &Letters, wanted: &Letters) -> bool {
        wanted.0 & !bound.0 == 0
    }
    fn penalty(bound: &Letters, new: &Letters) -> f64 {
        (new.0 & !bound.0).count_ones().into()
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let words = Db::open(directory.path())?.gist::<Word>("words")?;
    for (word, row) in ["quartz", "jigsaw", "quiz", "sphinx"].into_iter().zip(0..) {
        words.insert(&Word(word.to_owned()), row)?;
    }
    for hit in words.search(letters("qz")) {
        println!("{}", hit?.key.0);
    }
    Ok(())
}
