//! The table in which a family says what its tensors are called, and how they are stored.
//!
//! A name is that of a module, to which `.weight` and `.bias` are added.

use crate::batch::Output;

/// Linear layers that read the same input.
#[derive(Clone, Copy)]
pub enum Stacked {
    Apart(&'static [&'static str]),
    /// One layer has the outputs of all, one after another.
    Fused(&'static str),
}

/// The layers through which DeBERTa's table of positions becomes queries and keys. A model may lack either term.
#[derive(Clone, Copy)]
pub struct PositionProjections {
    pub query: Option<&'static str>,
    pub key: Option<&'static str>,
}

/// A classifier: a dense layer with an activation and a norm if it has those, and then the layer that gives logits.
#[derive(Clone, Copy)]
pub struct ClassifierNames {
    pub dense: Option<&'static str>,
    pub dense_has_bias: bool,
    pub norm: Option<&'static str>,
    pub logits: &'static str,
}

impl ClassifierNames {
    pub const PLAIN: Self = Self { dense: None, dense_has_bias: true, norm: None, logits: "classifier" };
}

#[derive(Clone, Copy)]
pub struct Names {
    /// What may stand in front of the names, in the order of preference.
    pub prefixes: &'static [&'static str],

    /// The table of tokens has one of these names.
    pub tokens: &'static [&'static str],
    pub positions: Option<&'static str>,
    pub token_types: Option<&'static str>,
    /// It is read only if the embeddings are not of the hidden size.
    pub embedding_projection: &'static str,
    pub embedding_norm: Option<&'static str>,
    pub final_norm: Option<&'static str>,

    /// The weights of relative positions, which all layers share, and their norm.
    pub relative_table: &'static str,
    pub relative_norm: Option<&'static str>,
    pub convolution: &'static str,
    pub convolution_norm: &'static str,

    /// The names from here on follow this one and a layer's number.
    pub layers: &'static str,
    pub qkv: Stacked,
    pub qk_norms: [&'static str; 2],
    /// This is the whole name of a tensor.
    pub sinks: &'static str,
    pub position_projections: PositionProjections,
    pub attention_output: &'static str,
    pub router: &'static str,
    /// The MLP's first layer, or its gate and then its up. With experts, this name and the next are of all of them.
    pub expand: Stacked,
    pub mlp_output: &'static str,
    /// The norm of attention and that of the MLP, whether they come before or after.
    pub norms: [&'static str; 2],
    /// In a sandwich, the norms of their results.
    pub branch_norms: [&'static str; 2],

    /// These names are the checkpoint's own, and have no prefix unless the tensor is found only with one.
    pub classifier: ClassifierNames,
    /// The head with a row for each token has one of these names.
    pub vocabulary_heads: &'static [&'static str],
    /// Whether the table of tokens may stand in for such a head that the checkpoint lacks.
    pub tied_head: bool,

    pub attention_has_bias: bool,
    pub mlp_has_bias: bool,
    pub norms_have_bias: bool,
    /// What is added to the stored weights of a norm.
    pub norm_offset: f32,
    /// Whether the layers' matrices have a row for each input.
    pub is_transposed: bool,
}

impl Names {
    /// What a family starts from.
    pub const NONE: Self = Self {
        prefixes: &[""],
        tokens: &[],
        positions: None,
        token_types: None,
        embedding_projection: "",
        embedding_norm: None,
        final_norm: None,
        relative_table: "",
        relative_norm: None,
        convolution: "",
        convolution_norm: "",
        layers: "",
        qkv: Stacked::Apart(&[]),
        qk_norms: [""; 2],
        sinks: "",
        position_projections: PositionProjections { query: None, key: None },
        attention_output: "",
        router: "",
        expand: Stacked::Apart(&[]),
        mlp_output: "",
        norms: [""; 2],
        branch_norms: [""; 2],
        classifier: ClassifierNames::PLAIN,
        vocabulary_heads: &["lm_head"],
        tied_head: false,
        attention_has_bias: false,
        mlp_has_bias: false,
        norms_have_bias: false,
        norm_offset: 0.0,
        is_transposed: false,
    };

    /// These names, with a sequence classifier's if the network is one. Token classifiers mostly have the plain head.
    pub(super) fn with_pooled_head(self, output: Output, classifier: ClassifierNames) -> Self {
        if output == Output::PooledLogits { Self { classifier, ..self } } else { self }
    }
}
