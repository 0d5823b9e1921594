//! Workloads A to F.

use super::Properties;
use super::workload::{Operation, WEIGHTS};

/// One of YCSB's six core workloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Stock {
    /// 50% reads, 50% updates
    A,
    /// 95% reads, 5% updates
    B,
    /// Reads only
    C,
    /// 95% reads, mostly of new records, 5% inserts
    D,
    /// 95% scans of up to 100 records, 5% inserts
    E,
    /// 50% reads, 50% read-modify-writes
    F,
}

impl Stock {
    /// All six, in order.
    pub const ALL: [Self; 6] = [Self::A, Self::B, Self::C, Self::D, Self::E, Self::F];

    /// The operations and their percentages.
    fn mix(self) -> &'static [(Operation, u8)] {
        use Operation::{Insert, Read, ReadModifyWrite, Scan, Update};
        match self {
            Self::A => &[(Read, 50), (Update, 50)],
            Self::B => &[(Read, 95), (Update, 5)],
            Self::C => &[(Read, 100)],
            Self::D => &[(Read, 95), (Insert, 5)],
            Self::E => &[(Scan, 95), (Insert, 5)],
            Self::F => &[(Read, 50), (ReadModifyWrite, 50)],
        }
    }

    /// The workload in two or three words.
    pub fn summary(self) -> &'static str {
        match self {
            Self::A => "update heavy",
            Self::B => "read mostly",
            Self::C => "read only",
            Self::D => "read latest",
            Self::E => "short scans",
            Self::F => "read-modify-write",
        }
    }

    /// Gives this workload's value to each of its properties that is not set yet.
    pub fn fill_in(self, properties: &mut Properties) {
        properties.set_default("recordcount", 1000);
        properties.set_default("operationcount", 1000);
        for (operation, name, _) in WEIGHTS {
            let share = self.mix().iter().find(|(own, _)| *own == operation);
            properties.set_default(name, share.map_or(0.0, |&(_, n)| f64::from(n) / 100.0));
        }
        let distribution = if self == Self::D { "latest" } else { "zipfian" };
        properties.set_default("requestdistribution", distribution);
        if self == Self::E {
            properties.set_default("maxscanlength", 100);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::ycsb::Config;

    #[test]
    fn the_built_in_workloads_equal_the_files_of_ycsb() {
        let Some(data) = std::env::var_os("RIGHTLINK_TEST_DATA") else {
            return eprintln!("skipped: RIGHTLINK_TEST_DATA is not set");
        };
        for stock in Stock::ALL {
            let (mut built_in, mut file) = (Properties::default(), Properties::default());
            stock.fill_in(&mut built_in);
            let name = format!("ycsb/workload{stock:?}").to_lowercase();
            file.read_file(&Path::new(&data).join(name)).unwrap();
            let config = |properties| format!("{:?}", Config::new(properties).unwrap());
            assert_eq!(config(&built_in), config(&file));
            assert_eq!(file.finish().unwrap(), [""; 0]);
        }
    }
}
