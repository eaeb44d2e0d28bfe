//! One bar for each row: how far it lies from its target, on a logarithmic scale.

use crate::results::Row;

const ROW_HEIGHT: usize = 18;
const TOP: usize = 44;
const TARGET_X: f64 = 620.0;
const PIXELS_PER_DOUBLING: f64 = 60.0;
const DOUBLINGS: (f64, f64) = (-2.0, 3.0);

pub fn draw(rows: &[Row]) -> String {
    let bottom = TOP + rows.len() * ROW_HEIGHT;
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="845" height="{}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>
<text x="{TARGET_X}" y="16" text-anchor="middle" font-weight="bold">result against its target (right is better)</text>
"#,
        bottom + 10
    );
    for (doublings, label) in (-2..).zip(["¼", "½", "target", "2×", "4×", "8× or more"]) {
        let x = TARGET_X + f64::from(doublings) * PIXELS_PER_DOUBLING;
        let colour = if doublings == 0 { "black" } else { "gainsboro" };
        svg += &format!("<path d=\"M{x} {TOP}V{bottom}\" stroke=\"{colour}\"/>");
        svg += &format!("<text x=\"{x}\" y=\"{}\" text-anchor=\"middle\">{label}</text>\n", TOP - 8);
    }
    for (row, y) in rows.iter().zip((TOP..).step_by(ROW_HEIGHT)) {
        let length = row.attainment().log2().clamp(DOUBLINGS.0, DOUBLINGS.1) * PIXELS_PER_DOUBLING;
        let colour = if length >= 0.0 { "steelblue" } else { "darkorange" };
        let (x, width) = (TARGET_X + length.min(0.0), length.abs().max(1.0));
        svg += &format!(
            "<text x=\"490\" y=\"{}\" text-anchor=\"end\">{}</text>",
            y + 13,
            row.measure.replace('`', "")
        );
        svg += &format!(
            "<rect x=\"{x:.0}\" y=\"{}\" width=\"{width:.0}\" height=\"12\" fill=\"{colour}\"/>\n",
            y + 3
        );
    }
    svg + "</svg>\n"
}
