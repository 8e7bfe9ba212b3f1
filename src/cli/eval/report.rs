//! The evaluation as one HTML file, with no script and nothing loaded from outside.

use super::curves::Point;
use super::{Evaluation, Figures, Mistake, figure};

const STYLE: &str = "body{font:16px/1.45 system-ui,sans-serif;max-width:60rem;margin:1rem auto;padding:0 1rem;color:#1a1f29}\
    table{border-collapse:collapse;width:100%}th,td{text-align:left;padding:.3rem .6rem;border-bottom:1px solid #d3d8e0;vertical-align:top}\
    .text{white-space:pre-wrap;overflow-wrap:anywhere;width:80%}pre{background:#f1f3f6;padding:1rem;overflow:auto}\
    svg{width:19rem;max-width:100%;font-size:12px}summary{cursor:pointer;margin:.5rem 0}";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

fn chart(figures: &Figures, [across, up]: [&str; 2], axes: impl Fn(&Point) -> (f64, f64)) -> String {
    let place = |point: &Point| {
        let (x, y) = axes(point);
        ((40.0 + 240.0 * x).round(), (250.0 - 240.0 * y).round())
    };
    let mut corners: Vec<String> = figures.curve.points.iter().map(place).map(|(x, y)| format!("{x},{y}")).collect();
    corners.dedup();
    let dot = |point: &Point, fill: &str| {
        let (x, y) = place(point);
        format!("<circle cx='{x}' cy='{y}' r='5' fill='{fill}' stroke='#bb2430' stroke-width='2'/>")
    };
    format!(
        "<svg viewBox='0 0 290 290' role='img' aria-label='{up} against {across}'>\
         <rect x='40' y='10' width='240' height='240' fill='none' stroke='#99a'/>\
         <polyline points='{}' fill='none' stroke='#2355c7' stroke-width='2'/>{}{}\
         <text x='28' y='264'>0</text><text x='274' y='264'>1</text><text x='28' y='18'>1</text>\
         <text x='160' y='275' text-anchor='middle'>{across}</text>\
         <text transform='translate(24 130) rotate(-90)' text-anchor='middle'>{up}</text></svg>",
        corners.join(" "),
        dot(&figures.present, "none"),
        figures.best.as_ref().map(|best| dot(best, "#bb2430")).unwrap_or_default(),
    )
}

fn mistakes(title: &str, mistakes: &[Mistake]) -> String {
    let row = |mistake: &Mistake| {
        format!("<tr><td>{}<td>{:.3}<td class='text' dir='auto'>{}", mistake.row, mistake.score, escape(&mistake.text))
    };
    let rows: String = mistakes.iter().map(row).collect();
    format!(
        "<details><summary>{title} ({} shown)</summary><table><tr><th>Row<th>Score<th>Text{rows}</table></details>",
        mistakes.len()
    )
}

pub fn html(evaluation: &Evaluation) -> String {
    let cells = |tag: &str, cells: &[String]| {
        cells.iter().fold("<tr>".to_owned(), |row, cell| format!("{row}<{tag}>{}", escape(cell)))
    };
    let table: String = evaluation
        .table()
        .iter()
        .enumerate()
        .map(|(index, row)| cells(if index == 0 { "th" } else { "td" }, row))
        .collect();
    let section = |figures: &Figures| {
        format!(
            "<h2>{}</h2>{}{}{}{}",
            escape(&figures.name),
            chart(figures, ["Recall", "Precision"], |point| (point.recall, point.precision)),
            chart(figures, ["False positive rate", "Recall"], |point| (point.false_positive_rate, point.recall)),
            mistakes("Worst misses", &figures.mistakes[1]),
            mistakes("Worst false alarms", &figures.mistakes[0]),
        )
    };
    format!(
        "<!doctype html><html lang='en'><meta charset='utf-8'><meta name='viewport' content='width=device-width'>\
         <meta http-equiv='Content-Security-Policy' content=\"default-src 'none'; style-src 'unsafe-inline'\">\
         <title>Evaluation of {model}</title><style>{STYLE}</style><h1>Evaluation of {model}</h1>\
         <p>{}. Mean AU-PRC: {}.</p><div style='overflow:auto'><table>{table}</table></div>\
         <p>On the curves, a ring marks the present threshold and a dot the best one.</p>{}\
         <h2>The best thresholds as a policy</h2><pre>{}</pre>\n",
        escape(&evaluation.headline()),
        figure(evaluation.mean_au_prc),
        evaluation.categories.iter().map(section).collect::<String>(),
        escape(&evaluation.policy_toml),
        model = escape(&evaluation.model_id),
    )
}
