//! Queries such as `c5=3,c7>=50`.

use rightlink::typed::{Column, Where};

use super::Result;
use super::field::Field;

#[derive(Clone, Copy, PartialEq)]
enum Operator {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
}

/// Those of two characters come first, so that `<=` is not read as `<`.
const OPERATORS: [(&str, Operator); 5] = [
    ("<=", Operator::AtMost),
    (">=", Operator::AtLeast),
    ("<", Operator::Less),
    (">", Operator::Greater),
    ("=", Operator::Equal),
];

struct Condition<'a> {
    column: usize,
    operator: Operator,
    operand: Field<&'a str>,
}

/// Conditions that a line must all meet.
pub(crate) struct Query<'a>(Vec<Condition<'a>>);

/// Turns a name such as `c1` into a position, counting from 0.
pub(crate) fn parse_column(name: &str, width: usize) -> Result<usize> {
    match name.strip_prefix('c').and_then(|number| number.parse::<usize>().ok()) {
        Some(number) if (1..=width).contains(&number) => Ok(number - 1),
        _ => Err(format!("`{name}` is not a column: the file has c1 to c{width}").into()),
    }
}

impl<'a> Condition<'a> {
    fn parse(text: &'a str, width: usize) -> Result<Self> {
        let (name, rest) = text.split_at(text.find(['<', '=', '>']).unwrap_or(text.len()));
        let (operator, operand) = OPERATORS
            .iter()
            .find_map(|(symbol, operator)| Some((*operator, rest.strip_prefix(symbol)?)))
            .ok_or_else(|| format!("`{text}` is not a condition such as c1=5 or c2>=10"))?;
        Ok(Self { column: parse_column(name, width)?, operator, operand: Field::parse(operand) })
    }
}

impl<'a> Query<'a> {
    pub(crate) fn parse(text: &'a str, width: usize) -> Result<Self> {
        text.split(',').map(|text| Condition::parse(text, width)).collect::<Result<_>>().map(Self)
    }

    pub(crate) fn mentions(&self, column: usize) -> bool {
        self.on(column).next().is_some()
    }

    pub(crate) fn fixes(&self, column: usize) -> bool {
        self.on(column).any(|condition| condition.operator == Operator::Equal)
    }

    /// Adds the conditions on the file's `column` to those on column `N` of an index.
    pub(crate) fn constrain<K, const N: usize>(&self, key: Where<K>, column: usize) -> Where<K>
    where
        K: Column<N, Type = Field>,
    {
        self.on(column).fold(key, |key, &Condition { operator, operand, .. }| match operator {
            Operator::Less => key.lt::<N>(operand),
            Operator::AtMost => key.le::<N>(operand),
            Operator::Equal => key.eq::<N>(operand),
            Operator::AtLeast => key.ge::<N>(operand),
            Operator::Greater => key.gt::<N>(operand),
        })
    }

    /// Whether `line` meets the conditions that an index on the columns `indexed` has not checked.
    pub(crate) fn admits(&self, line: &str, indexed: &[usize]) -> bool {
        let unchecked = line.split('\t').enumerate().filter(|(at, _)| !indexed.contains(at));
        unchecked.map(|(column, text)| (column, Field::parse(text))).all(|(column, field)| {
            self.on(column).all(|&Condition { operator, operand, .. }| match operator {
                Operator::Less => field < operand,
                Operator::AtMost => field <= operand,
                Operator::Equal => field == operand,
                Operator::AtLeast => field >= operand,
                Operator::Greater => field > operand,
            })
        })
    }

    fn on(&self, column: usize) -> impl Iterator<Item = &Condition<'a>> {
        self.0.iter().filter(move |condition| condition.column == column)
    }
}
