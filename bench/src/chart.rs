//! One bar for each row: Lockstep's lead over a peer, on a logarithmic scale, with its spread.

use crate::results::Row;

const ROW_HEIGHT: usize = 22;
const TOP: usize = 44;
const EVEN_X: f64 = 500.0;
const PIXELS_PER_DOUBLING: f64 = 70.0;
const MARKS: [(f64, &str); 6] =
    [(0.5, "½"), (1.0, "even"), (2.0, "2×"), (4.0, "4×"), (8.0, "8×"), (16.0, "16×")];

fn x_of(lead: f64) -> f64 {
    (EVEN_X + lead.log2().clamp(-1.5, 4.5) * PIXELS_PER_DOUBLING).round()
}

pub fn draw(rows: &[Row]) -> String {
    let bottom = TOP + rows.len() * ROW_HEIGHT;
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="-50 0 880 {}" width="880" font-family="sans-serif" font-size="12">
<rect x="-50" width="100%" height="100%" fill="white"/>
<text x="{EVEN_X}" y="16" text-anchor="middle" font-weight="bold">← the peer is faster | Lockstep is faster →</text>
"#,
        bottom + 10
    );
    for (lead, label) in MARKS {
        let (x, colour) = (x_of(lead), if lead == 1.0 { "black" } else { "gainsboro" });
        svg += &format!("<path d=\"M{x} {TOP}V{bottom}\" stroke=\"{colour}\"/>");
        svg += &format!("<text x=\"{x}\" y=\"{}\" text-anchor=\"middle\">{label}</text>\n", TOP - 8);
    }
    for (row, y) in rows.iter().zip((TOP + ROW_HEIGHT / 2..).step_by(ROW_HEIGHT)) {
        let (end, colour) = (x_of(row.result), if row.result >= 1.0 { "steelblue" } else { "darkorange" });
        let (label, [least, most]) =
            (row.measure.replace('`', ""), row.spread.unwrap_or([row.result; 2]).map(x_of));
        svg += &format!("<text x=\"385\" y=\"{}\" text-anchor=\"end\">{label}</text>", y + 4);
        svg += &format!("<path d=\"M{EVEN_X} {y}H{end}\" stroke=\"{colour}\" stroke-width=\"14\"/>");
        svg += &format!("<path d=\"M{least} {y}H{most}\" stroke=\"black\"/>\n");
    }
    svg + "</svg>\n"
}
