//! The syntax of Java properties files, in the encodings that editors save them in.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::Error;

/// Far above any real workload file; it stops a wrong path from filling memory.
const MAX_FILE_BYTES: usize = 1 << 20;

/// One `name=value` of a file.
#[derive(Debug)]
pub(super) struct Assignment {
    pub(super) line: usize,
    pub(super) name: String,
    pub(super) value: String,
}

/// Reads a small text file, with every kind of line end turned into `\n`.
pub(super) fn read_text(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(Error::io(format!("read {}", path.display())))?;
    decode(&bytes).map_err(|problem| Error::Usage(format!("{}: {problem}", path.display())))
}

fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err("larger than 1 MiB, so not a workload file");
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| odd.is_empty()).ok_or("damaged UTF-16 text")
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(u16::from_be_bytes)?,
        _ => {
            let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
            // Latin-1 is the format's original encoding.
            str::from_utf8(bytes)
                .map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_owned)
        }
    };
    if text.contains('\0') {
        return Err("not a text file; save it as UTF-8");
    }
    // Files that were concatenated have byte-order marks in the middle too.
    Ok(text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n"))
}

/// Finds the assignments in `text`. An error gives the line and the problem.
pub(super) fn parse(text: &str) -> Result<Vec<Assignment>, (usize, &'static str)> {
    let mut assignments = Vec::new();
    let mut lines = text.lines().map(str::trim_start).zip(1..);
    while let Some((first, line)) = lines.next() {
        if first.is_empty() || first.starts_with(['#', '!']) {
            continue;
        }
        let mut joined = String::new();
        let mut piece = first;
        while let Some(continued) = strip_continuation(piece) {
            joined += continued;
            piece = lines.next().map_or("", |(next, _)| next);
        }
        joined += piece;
        let (name, value) = split(&joined);
        let unescape = |text| unescape(text).ok_or((line, "`\\u` needs four hexadecimal digits"));
        assignments.push(Assignment { line, name: unescape(name)?, value: unescape(value)? });
    }
    Ok(assignments)
}

/// The line without its last backslash, if that one is not itself escaped. Unlike Java, this
/// forgives invisible blanks after it.
fn strip_continuation(line: &str) -> Option<&str> {
    let line = line.trim_end();
    let backslashes = line.len() - line.trim_end_matches('\\').len();
    (backslashes % 2 == 1).then(|| &line[..line.len() - 1])
}

/// The name ends at the first unescaped `=`, `:` or blank.
fn split(line: &str) -> (&str, &str) {
    let mut escaped = false;
    let end = line.find(|character: char| {
        let ends = !escaped && (matches!(character, '=' | ':') || character.is_whitespace());
        escaped = !escaped && character == '\\';
        ends
    });
    let (name, rest) = line.split_at(end.unwrap_or(line.len()));
    let rest = rest.trim();
    (name, rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start())
}

fn unescape(text: &str) -> Option<String> {
    // Escapes spell UTF-16 units, so one character may take two of them.
    let mut units = Vec::new();
    let mut characters = text.chars();
    while let Some(mut character) = characters.next() {
        if character == '\\' {
            character = match characters.next() {
                Some('t') => '\t',
                Some('n') => '\n',
                Some('r') => '\r',
                Some('f') => '\x0c',
                Some('u') => {
                    let mut digit = || characters.next()?.to_digit(16);
                    units.push((0..4).try_fold(0, |unit, _| Some(unit << 4 | digit()? as u16))?);
                    continue;
                }
                Some(other) => other,
                None => break,
            };
        }
        units.extend_from_slice(character.encode_utf16(&mut [0; 2]));
    }
    Some(String::from_utf16_lossy(&units))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(bytes: &[u8]) -> Vec<String> {
        let assignments = parse(&decode(bytes).unwrap()).unwrap();
        assignments.iter().map(|a| format!("{}:{}>{}", a.line, a.name, a.value)).collect()
    }

    #[test]
    fn every_separator_and_stray_blank_is_accepted() {
        let text = "a=1\n  b : 2 \t\nc 3\n\nd\t=\t4\u{a0}\ne\nf==6\n# g=7\n ! h=8";
        assert_eq!(pairs(text.as_bytes()), ["1:a>1", "2:b>2", "3:c>3", "5:d>4", "6:e>", "7:f>=6"]);
    }

    #[test]
    fn every_encoding_and_line_end_reads_alike() {
        let expected = ["1:a>é", "2:b>2"];
        for text in ["a=é\nb=2", "a=é\r\nb=2\r\n", "a=é\rb=2\r", "\u{feff}a=é\n\u{feff}b=2"] {
            assert_eq!(pairs(text.as_bytes()), expected);
            for unit in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = text.encode_utf16().flat_map(unit).collect();
                assert_eq!(pairs(&bytes), expected);
            }
        }
        assert_eq!(pairs(b"a=\xe9\nb=2"), expected);
    }

    #[test]
    fn a_backslash_continues_a_line_but_not_a_comment() {
        let text = b"a=1,\\\r\n   2,\\ \r\n 3\n# note \\\nb=c\\\\\nd=4\\";
        assert_eq!(pairs(text), ["1:a>1,2,3", "5:b>c\\", "6:d>4"]);
    }

    #[test]
    fn escapes_are_resolved() {
        assert_eq!(pairs(br"a\:b\ c=\u00e9\t\#\ud83d\ude00"), ["1:a:b c>é\t#😀"]);
        assert_eq!(parse("a=1\nb=\\u12x").unwrap_err().0, 2);
    }

    #[test]
    fn what_is_not_text_is_refused() {
        assert!(decode(b"\x7fELF\x02\x01\0\0").unwrap_err().contains("not a text file"));
        assert!(decode(b"\xff\xfea\0b").unwrap_err().contains("UTF-16"));
        assert!(decode(&vec![b'#'; MAX_FILE_BYTES + 1]).unwrap_err().contains("1 MiB"));
    }
}
