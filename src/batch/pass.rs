//! What the scheduler hands to a network: the tokens of many sequences, packed without padding.
//!
//! Here, one prompt has two cached tokens in the pages 7 and 8, and continues with `c d`. Another starts with `x y z`.
//!
//! ```text
//! tokens     c d | x y z
//! positions  2 3 | 0 1 2
//! pages      4 5 | 1 2 3
//! table      7 8 4 5 | 1 2 3
//! segments   { row: 0, len: 2, table: 0, context: 4 }, { row: 2, len: 3, table: 4, context: 3 }
//! ```
//!
//! A pass of whole sequences has no pages. Each sequence attends to its own rows, and its output is its first token.
//!
//! ```text
//! tokens     a b c | x y
//! positions  0 1 2 | 0 1
//! segments   { row: 0, len: 3, table: 0, context: 3 }, { row: 3, len: 2, table: 3, context: 2 }
//! outputs    { row: 0, len: 1, table: 0, context: 3 }, { row: 1, len: 1, table: 3, context: 2 }
//! ```

/// The most sequences that may end in one pass.
pub const MAX_OUTPUTS: usize = 1024;
/// The most of those that may ask for their next token.
pub const MAX_CHOICES: usize = 256;
/// The most entries in one pass's page table. It has room for two requests of 64 categories on 8,192 tokens.
pub const MAX_TABLE: usize = 1 << 20;

/// Consecutive rows of a pass that continue one prompt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    /// The first row.
    pub row: usize,
    /// The number of rows.
    pub len: usize,
    /// Where its keys start: in [`Pass::table`], or among the rows for a whole sequence.
    pub table: usize,
    /// The prompt's length up to and including the last row.
    pub context: usize,
}

impl Segment {
    pub fn rows(&self) -> std::ops::Range<usize> {
        self.row..self.row + self.len
    }
}

/// One forward pass. `tokens`, `positions` and `pages` have an entry for each row.
#[derive(Debug, Default)]
pub struct Pass {
    pub tokens: Vec<u32>,
    pub positions: Vec<u32>,
    /// Where each row's key and value go. No page occurs twice.
    pub pages: Vec<u32>,
    /// For each segment, the page of every token that it attends to.
    pub table: Vec<u32>,
    pub segments: Vec<Segment>,
    /// The row that stands for each sequence which ends in this pass, in ascending order.
    pub output_rows: Vec<u32>,
    /// Those rows as segments of their own, numbered from 0, for the last layer.
    pub outputs: Vec<Segment>,
    /// The outputs that want their likeliest next token in place of logits, in ascending order.
    pub choices: Vec<u32>,
}

impl Pass {
    /// Adds a whole sequence.
    pub fn push_whole(&mut self, tokens: &[u32]) {
        let row = self.tokens.len();
        let segment = Segment { row, len: tokens.len(), table: row, context: tokens.len() };

        self.tokens.extend(tokens);
        self.positions.extend(0..tokens.len() as u32);
        self.segments.push(segment);
        self.output_rows.push(row as u32);
        self.outputs.push(Segment { row: self.outputs.len(), len: 1, ..segment });
    }

    /// Adds the next `tokens` of a prompt. `path` has the pages of the whole prompt so far, and ends with theirs.
    pub fn push(&mut self, tokens: &[u32], path: &[u32], ends_prompt: bool) {
        let first_position = path.len() - tokens.len();
        let segment =
            Segment { row: self.tokens.len(), len: tokens.len(), table: self.table.len(), context: path.len() };

        self.tokens.extend(tokens);
        self.positions.extend(first_position as u32..path.len() as u32);
        self.pages.extend(&path[first_position..]);
        self.table.extend(path);
        self.segments.push(segment);

        if ends_prompt {
            self.output_rows.push(self.tokens.len() as u32 - 1);
            self.outputs.push(Segment { row: self.outputs.len(), len: 1, ..segment });
        }
    }

    /// Asks for the token that follows the prompt which has just ended.
    pub fn choose_after_last(&mut self) {
        self.choices.push(self.outputs.len() as u32 - 1);
    }
}
