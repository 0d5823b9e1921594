//! The flags of `rightlink import`.

use std::path::PathBuf;

use encoding_rs::Encoding;

use super::decode;

/// The arguments of `rightlink import`.
#[derive(Debug, clap::Args)]
#[command(group(clap::ArgGroup::new("by").required(true).args(["key", "point", "rect"])))]
#[command(override_usage = "\
rightlink import [OPTIONS] <DB> <NAME> <FILE> --key <COL> [--value <COL>]       a table
       rightlink import [OPTIONS] <DB> <NAME> <FILE> --key <COL> --id <COL>            an index
       rightlink import [OPTIONS] <DB> <NAME> <FILE> --id <COL> --point <X,Y>          a GiST of points
       rightlink import [OPTIONS] <DB> <NAME> <FILE> --id <COL> --box <X1,Y1,X2,Y2>    a GiST of boxes")]
#[command(after_help = "Examples:
  rightlink import world cities cities.csv --key id
  rightlink import world by_country cities.csv --key country --id id
  rightlink import world places cities.csv --id id --point lon,lat
  zcat words.tsv.gz | rightlink import lexicon words - --no-header --key 1 --value 2

If it fails or is interrupted, the database is left as it was. A row may take up to 16 MiB, and JSON
may be nested 128 deep.")]
pub(crate) struct Args {
    /// The database's directory, created if need be
    pub(super) db: PathBuf,
    /// The tree to create or add to
    pub(super) name: String,
    /// A CSV, TSV or JSON Lines file, or `-` for stdin
    pub(super) file: PathBuf,
    /// The column of the keys, which are stored as the text that was typed
    #[arg(long, value_name = "COL")]
    pub(super) key: Option<String>,
    /// The column of a table's values [default: the whole row, as a JSON object]
    #[arg(long, value_name = "COL", conflicts_with_all = ["id", "point", "rect"])]
    pub(super) value: Option<String>,
    /// The column of the row ids, which are whole numbers
    #[arg(long, value_name = "COL")]
    pub(super) id: Option<String>,
    /// The two columns of a point
    #[arg(long, value_name = "X,Y", requires = "id", value_parser = columns::<2>)]
    pub(super) point: Option<[String; 2]>,
    /// The four columns of a box's opposite corners
    #[arg(long = "box", value_name = "X1,Y1,X2,Y2", requires = "id", value_parser = columns::<4>)]
    pub(super) rect: Option<[String; 4]>,
    /// Leave out bad rows and repeated keys, and count them
    #[arg(long)]
    pub(super) skip_bad: bool,
    /// The first row is data, and the columns are called 1, 2, 3...
    #[arg(long)]
    pub(super) no_header: bool,
    /// Quotes are just text, as in some TSV
    #[arg(long)]
    pub(super) no_quotes: bool,
    /// What separates the cells: one character, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    pub(super) delimiter: Option<u8>,
    /// The file's format [default: detected]
    #[arg(long)]
    pub(super) format: Option<Format>,
    /// The file's code page, such as windows-1252 [default: UTF-8 or UTF-16]
    #[arg(long, value_name = "NAME", value_parser = decode::parse_label)]
    pub(super) encoding: Option<&'static Encoding>,
    /// Print the counts as one JSON object
    #[arg(long)]
    pub(super) json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    Csv,
    Tsv,
    Jsonl,
}

fn columns<const N: usize>(typed: &str) -> Result<[String; N], String> {
    let names: Vec<_> = typed.split(',').map(|name| name.trim().to_owned()).collect();
    names.try_into().map_err(|_| format!("it takes {N} columns, with commas between them"))
}

fn delimiter(typed: &str) -> Result<u8, &'static str> {
    match typed.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("it takes `tab`, or one ASCII character other than a quote or a line break"),
    }
}
