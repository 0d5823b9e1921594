//! The README and the pages of `docs/` show only code that runs, and link only to what is there.

use std::fs;
use std::path::{Path, PathBuf};

use crate::{files, root};

fn pages() -> Vec<PathBuf> {
    let layers = ["aio", "wal", "bufmgr", "nbtree", "gist", "src", "docs"];
    let pages = layers.into_iter().flat_map(|layer| files(&root().join(layer), "md"));
    pages.chain(["README.md", "ARCHITECTURE.md"].map(|name| root().join(name))).collect()
}

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap()
}

fn squeezed(code: &str) -> String {
    code.split_whitespace().collect()
}

#[test]
fn each_block_of_rust_is_part_of_an_example_or_of_a_test() {
    let mut sources = files(&root().join("examples"), "rs");
    sources.push(root().join("tests/release/snippets.rs"));
    let code: String = sources.iter().map(|source| squeezed(&read(source))).collect();
    let mut blocks = 0;
    for page in pages() {
        for rest in read(&page).split("```rust").skip(1) {
            let block = rest.split("```").next().unwrap();
            assert!(code.contains(&squeezed(block)), "nothing runs this, of {page:?}:{block}");
            blocks += 1;
        }
    }
    assert!(blocks > 5);
}

/// What a link calls the heading on this line, if it has one.
fn anchor(line: &str) -> Option<String> {
    let heading = line.strip_prefix('#')?.trim_start_matches('#').trim().to_lowercase();
    let kept = heading.chars().filter(|it| it.is_alphanumeric() || " -_".contains(*it));
    Some(kept.map(|it| if it == ' ' { '-' } else { it }).collect())
}

#[test]
fn each_link_leads_to_a_file_and_a_heading() {
    for page in pages() {
        let text = read(&page);
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{page:?} links to {link}");
            let has_heading = || read(&target).lines().filter_map(anchor).any(|it| it == heading);
            assert!(heading.is_empty() || has_heading(), "{page:?} links to {link}");
        }
    }
}
