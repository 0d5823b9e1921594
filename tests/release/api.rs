//! The public API, as rustdoc shows it, against the listing in `api.txt`.
//!
//! Rustdoc's pages are the source because they have what macros define and what other crates lend,
//! and its JSON needs a nightly compiler.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::{files, root};

/// The automatic traits that are promised.
const PROMISED: [&str; 3] = ["Send", "Sync", "Unpin"];

/// Each stretch of `text` between `open` and `close`.
fn between<'t>(text: &'t str, open: &'t str, close: &'t str) -> impl Iterator<Item = &'t str> {
    text.split(open).skip(1).map(move |rest| rest.split(close).next().unwrap())
}

/// The text of some HTML, on one line.
fn plain(html: &str) -> String {
    let html = html.replace("<div", " <div").replace("</div>", " ").replace("<summary", "<!--<");
    let shown = html.split("<!--").map(|part| part.rsplit("</summary>").next().unwrap());
    let html: String = shown.collect();
    let text: String = html.split('<').map(|part| part.rsplit('>').next().unwrap()).collect();
    let entities = [("&lt;", "<"), ("&gt;", ">"), ("&#39;", "'"), ("&amp;", "&"), ("ⓘ", "")];
    let text = entities.iter().fold(text, |text, (entity, it)| text.replace(entity, it));
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    line.replace("( ", "(").replace(", )", ")").trim_end_matches(',').to_owned()
}

/// The signatures on one item's page. A trait's methods stand in its declaration, and are not repeated
/// under each implementation.
fn signatures(page: &str) -> Vec<String> {
    let page = page.split("id=\"blanket-implementations\"").next().unwrap();
    let (own, automatic) =
        page.split_once("id=\"synthetic-implementations\"").unwrap_or((page, ""));
    let headers = |html| between(html, "class=\"code-header\">", "</h").map(plain);
    let declaration = between(own, "<pre class=\"rust item-decl\">", "</pre>").take(1).map(plain);
    let is_promised =
        |line: &String| PROMISED.iter().any(|it| line.contains(&format!(" {it} for")));
    let members = declaration.flat_map(|it| members(&it));
    let own = headers(own).filter(|line| is_worth_listing(line));
    members.chain(own).chain(headers(automatic).filter(is_promised)).collect()
}

fn is_worth_listing(header: &str) -> bool {
    match header.split([' ', '<']).next() {
        Some("pub") => true,
        Some("type") => header.contains('='),
        Some("impl") if header.contains("Structural") => false,
        Some("impl") => header.contains(" for ") || header.contains(':'),
        _ => false,
    }
}

/// A declaration's head, and then each of its fields, variants or methods.
fn members(declaration: &str) -> Vec<String> {
    let (mut lines, mut depth, mut last) = (vec![String::new()], 0, ' ');
    let is_trait = declaration.contains("pub trait ");
    let remarks = ["Required", "Provided"].into_iter().flat_map(|need| {
        let kinds = ["methods", "method", "associated types", "associated constants"];
        kinds.map(|kind| format!("// {need} {kind}"))
    });
    let text = remarks
        .fold(declaration.replace("{ ... }", "provided;"), |it, remark| it.replace(&remark, ""));
    for symbol in text.chars() {
        let before = depth;
        match symbol {
            '{' | '(' | '<' | '[' => depth += 1,
            '>' if last == '-' => {}
            '}' | ')' | '>' | ']' => depth -= 1,
            _ => {}
        }
        let ends_member =
            depth == 1 && lines.len() > 1 && symbol == if is_trait { ';' } else { ',' };
        if ends_member || matches!((symbol, before), ('{', 0) | ('}', 1)) {
            lines.push(String::new());
        } else {
            lines.last_mut().unwrap().push(symbol);
        }
        last = symbol;
    }
    let lines = lines.iter().map(|line| line.trim().to_owned());
    lines.filter(|line| !line.is_empty() && !line.starts_with("/*")).collect()
}

/// Has rustdoc write the pages, and says where they are.
fn document() -> PathBuf {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["doc", "--quiet", "--no-deps", "--lib", "--all-features", "-p", "rightlink"]);
    let output = cargo.arg("--target-dir").arg(target).current_dir(root()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    target.join("doc/rightlink")
}

fn listing(pages: &Path) -> String {
    let mut listing = String::new();
    for page in files(pages, "html") {
        let module = page.parent().unwrap().strip_prefix(pages).unwrap().iter();
        let module: String = module.map(|part| format!("{}::", part.display())).collect();
        let name = page.file_stem().unwrap().to_str().unwrap().rsplit('.').next().unwrap();
        for signature in signatures(&fs::read_to_string(&page).unwrap()) {
            listing += &format!("{module}{name}: {signature}\n");
        }
    }
    listing
}

#[test]
fn the_public_api_is_the_one_that_is_listed() {
    let (path, present) = (root().join("tests/release/api.txt"), listing(&document()));
    if env::var_os("RIGHTLINK_TEST_ACCEPT").is_some() {
        fs::write(&path, &present).unwrap();
    }
    let listed = fs::read_to_string(path).unwrap();
    let [listed, present] = [&listed, &present].map(|it| it.lines().collect::<BTreeSet<_>>());
    let gone: Vec<_> = listed.difference(&present).collect();
    let new: Vec<_> = present.difference(&listed).collect();
    assert!(
        gone.is_empty() && new.is_empty(),
        "These are gone, which may break programs: {gone:#?}\nThese are new, and would have to \
         stay: {new:#?}\nIf that is meant, run again with RIGHTLINK_TEST_ACCEPT=1."
    );
}
