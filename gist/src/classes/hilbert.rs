//! A Hilbert curve through the whole `f64` plane.
//!
//! The extent of the data is not known in advance, and one far point must not crowd all the others
//! into one cell. So each quadrant has a curve that spirals out from the origin through squares of
//! doubling size. A position is the quadrant, the smallest such square that holds the point, and the
//! way along the curve within that square. Cells are square at every scale.

use super::Point;

/// The bits of each coordinate that count. A multiple of `STRIDE`.
const BITS: u32 = 56;

/// The bits of each coordinate that one look in the table deals with.
const STRIDE: u32 = 4;

/// The ways that the curve can lie in a square are the combinations of these.
const SWAPPED: usize = 1;
const FLIPPED: usize = 2;

/// By the curve's lie and the bits of x and y: the bits of the position, and the lie further in.
const TABLE: [[(u8, u8); 256]; 4] = {
    let mut table = [[(0, 0); 256]; 4];
    let mut index = 0;
    while index < 4 * 256 {
        let (mut lie, cell) = (index / 256, index % 256);
        let (mut position, mut bit) = (0, STRIDE);
        while bit > 0 {
            bit -= 1;
            let flip = lie / FLIPPED;
            let (x, y) = ((cell >> (STRIDE + bit) & 1) ^ flip, (cell >> bit & 1) ^ flip);
            let (x, y) = if lie & SWAPPED == 0 { (x, y) } else { (y, x) };
            position = position << 2 | (3 * x) ^ y;
            if y == 0 {
                lie ^= SWAPPED | (x * FLIPPED);
            }
        }
        table[index / 256][cell] = (position as u8, lie as u8);
        index += 1;
    }
    table
};

pub(super) fn position(point: Point) -> u128 {
    let quadrant = match (point.x < 0.0, point.y < 0.0) {
        (false, false) => 0,
        (true, false) => 1,
        (true, true) => 2,
        (false, true) => 3,
    };
    let ((x_exponent, x), (y_exponent, y)) = (parts(point.x), parts(point.y));
    let square = x_exponent.max(y_exponent);
    let (x, y) = (x.unbounded_shr(square - x_exponent), y.unbounded_shr(square - y_exponent));
    // The curve enters its first quarter swapped, so squares alternate.
    let (mut lie, mut along) = (square as usize % 2 * SWAPPED, 0);
    for shift in (0..BITS / STRIDE).rev().map(|stride| stride * STRIDE) {
        let cell = (x >> shift & 15) << STRIDE | y >> shift & 15;
        let (bits, further_in) = TABLE[lie][cell as usize];
        (along, lie) = (along << (2 * STRIDE) | u128::from(bits), further_in.into());
    }
    (quadrant << 11 | u128::from(square)) << (2 * BITS) | along
}

/// The exponent, and the digits with their leading one at the top of `BITS`.
fn parts(value: f64) -> (u32, u64) {
    const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
    let bits = value.abs().to_bits();
    let exponent = (bits >> FRACTION_BITS) as u32;
    let digits = bits & ((1 << FRACTION_BITS) - 1) | u64::from(exponent > 0) << FRACTION_BITS;
    (exponent.max(1), digits << (BITS - f64::MANTISSA_DIGITS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_curve_goes_from_each_cell_to_a_neighbour_at_every_scale() {
        for scale in [2f64.powi(-900), 0.5, 1.0, 2f64.powi(900)] {
            let mut cells: Vec<(i32, i32)> = (0..64 * 64).map(|at| (at / 64, at % 64)).collect();
            let centre = |at: i32| (f64::from(at) + 0.5) * scale;
            cells.sort_by_key(|(x, y)| position(Point::new(centre(*x), centre(*y))));
            for pair in cells.windows(2) {
                let steps = pair[0].0.abs_diff(pair[1].0) + pair[0].1.abs_diff(pair[1].1);
                assert_eq!(steps, 1, "{pair:?} at {scale:e}");
            }
        }
    }
}
