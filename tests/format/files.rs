//! A database's files in memory, and the fixtures, which are such files compressed one by one.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use rightlink_aio::sim::SimDisk;
use tempfile::TempDir;

use crate::fixture::{scratch, simulated};

pub(crate) const CLOSED: &str = "v1/closed";
pub(crate) const CLOSED_LARGE_PAGES: &str = "v1/closed-32k";
pub(crate) const CRASHED: &str = "v1/crashed";

pub(crate) fn place_of(fixture: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format").join(fixture)
}

/// The bytes under each name.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Files(pub(crate) BTreeMap<String, Vec<u8>>);

impl Files {
    pub(crate) fn in_directory(path: &Path) -> Self {
        let read = |entry: fs::DirEntry| {
            (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
        };
        Self(fs::read_dir(path).unwrap().map(|entry| read(entry.unwrap())).collect())
    }

    pub(crate) fn to_directory(&self) -> TempDir {
        let directory = scratch();
        for (name, bytes) in &self.0 {
            fs::write(directory.path().join(name), bytes).unwrap();
        }
        directory
    }

    pub(crate) fn on_disk(sim: &SimDisk) -> Self {
        Self(sim.list().iter().map(|name| (name.clone(), sim.read(name).unwrap())).collect())
    }

    pub(crate) fn to_disk(&self) -> SimDisk {
        let sim = simulated(1);
        self.0.iter().for_each(|(name, bytes)| sim.create(name, bytes));
        sim
    }

    pub(crate) fn unpack(fixture: &str) -> Self {
        let expand = |(name, packed): (String, Vec<u8>)| {
            let mut bytes = Vec::new();
            GzDecoder::new(&packed[..]).read_to_end(&mut bytes).unwrap();
            (name.strip_suffix(".gz").unwrap().to_owned(), bytes)
        };
        Self(Self::in_directory(&place_of(fixture)).0.into_iter().map(expand).collect())
    }

    /// Fails if the fixture exists.
    pub(crate) fn pack(&self, fixture: &str) {
        let place = place_of(fixture);
        fs::create_dir_all(place.parent().unwrap()).and(fs::create_dir(&place)).unwrap();
        for (name, bytes) in &self.0 {
            let file = fs::File::create_new(place.join(format!("{name}.gz"))).unwrap();
            let mut encoder = GzEncoder::new(file, Compression::best());
            encoder.write_all(bytes).and(encoder.try_finish()).unwrap();
        }
    }
}
