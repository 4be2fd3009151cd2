//! A titled table, as aligned text or as HTML.

use quick_xml::escape::escape;

pub struct Grid {
    pub title: String,
    pub header: Vec<String>,
    /// The first cell names its row, and the rest are figures.
    pub rows: Vec<Vec<Cell>>,
}

pub struct Cell {
    pub text: String,
    pub is_best: bool,
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self {
            text,
            is_best: false,
        }
    }
}

impl Grid {
    /// The best cells are marked with a star.
    pub fn text(&self) -> String {
        let header: Vec<Cell> = self.header.iter().cloned().map(Cell::from).collect();
        let rows = || std::iter::once(&header).chain(&self.rows);
        let width = |column: usize| {
            rows()
                .filter_map(|row| row.get(column))
                .map(|cell| cell.text.chars().count())
                .max()
        };
        let widths: Vec<_> = (0..header.len()).filter_map(width).collect();
        let mut text = format!("{}\n", self.title);
        for row in rows() {
            let cells = row
                .iter()
                .zip(&widths)
                .enumerate()
                .map(|(column, (cell, &width))| match column {
                    0 => format!("{:width$}", cell.text),
                    _ => format!(
                        "  {:>width$}{}",
                        cell.text,
                        if cell.is_best { '*' } else { ' ' }
                    ),
                });
            text += cells.collect::<String>().trim_end();
            text.push('\n');
        }
        text
    }

    pub fn html(&self) -> String {
        let header: String = self
            .header
            .iter()
            .map(|name| format!("<th>{}</th>", escape(name)))
            .collect();
        let cell = |cell: &Cell| {
            let class = if cell.is_best { " class=\"best\"" } else { "" };
            format!("<td{class}>{}</td>", escape(&cell.text))
        };
        let row =
            |row: &Vec<Cell>| format!("<tr>{}</tr>\n", row.iter().map(cell).collect::<String>());
        let rows: String = self.rows.iter().map(row).collect();
        let title = escape(&self.title);
        format!(
            "<div class=\"grid\"><table aria-label=\"{title}\">\n<tr>{header}</tr>\n{rows}</table></div>\n"
        )
    }
}
