//! Which instructions this CPU has, and the kernel that follows from that.

use std::sync::LazyLock;

use anyhow::{Result, bail};

use crate::options::Precision;

/// The variable that holds the CPU to an older instruction set.
const CEILING: &str = "SHIELDSERVE_CPU_ISA";
const LEVELS: [&str; 4] = ["portable", "avx2", "avx512", "amx"];

/// Every `true` is a feature that may be used.
#[derive(Clone, Copy, Debug, Default)]
pub struct Isa {
    pub avx2: bool,
    pub avx512: bool,
    pub bf16: bool,
    pub vnni: bool,
    pub amx: bool,
}

impl Isa {
    pub fn get() -> Self {
        static ISA: LazyLock<Isa> = LazyLock::new(|| Isa::detect(ceiling().unwrap_or(0)));
        *ISA
    }

    /// As [`get`](Self::get), but reports a misspelt ceiling.
    pub fn checked() -> Result<Self> {
        ceiling().map(|_| Self::get())
    }

    #[cfg(target_arch = "x86_64")]
    pub fn detect(ceiling: usize) -> Self {
        use std::is_x86_feature_detected as has;
        let avx2 = ceiling >= 1 && has!("avx2") && has!("fma");
        let avx512 =
            ceiling >= 2 && avx2 && has!("avx512f") && has!("avx512bw") && has!("avx512dq") && has!("avx512vl");
        let (bf16, vnni) = (avx512 && has!("avx512bf16"), avx512 && has!("avx512vnni"));
        Self { avx2, avx512, bf16, vnni, amx: ceiling >= 3 && bf16 && super::amx::enable() }
    }

    #[cfg(not(target_arch = "x86_64"))]
    pub fn detect(_ceiling: usize) -> Self {
        Self::default()
    }

    /// The best kernel for FP32 inputs.
    pub fn fma(self) -> Kernel {
        Kernel(match self {
            Self { avx512: true, .. } => Kind::Avx512,
            Self { avx2: true, .. } => Kind::Avx2,
            _ => Kind::Portable,
        })
    }

    /// The best kernel for a model's products. `bf16_weights` says that BF16 holds them exactly.
    pub fn kernel(self, precision: Precision, bf16_weights: bool) -> Kernel {
        match precision {
            Precision::Auto | Precision::F32 if self.amx && bf16_weights => Kernel(Kind::AmxExact),
            Precision::Int8 if self.amx => Kernel(Kind::AmxInt8),
            Precision::Int8 if self.vnni => Kernel(Kind::Avx512Vnni),
            Precision::Int8 if self.avx2 => Kernel(Kind::Avx2Int8),
            Precision::Int8 => Kernel(Kind::PortableInt8),
            Precision::Bf16 if self.amx => Kernel(Kind::Amx),
            Precision::Bf16 if self.bf16 => Kernel(Kind::Avx512Bf16),
            _ => self.fma(),
        }
    }
}

impl std::fmt::Display for Isa {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let features = [
            (self.avx2, "AVX2"),
            (self.avx512, "AVX-512"),
            (self.bf16, "BF16"),
            (self.vnni, "VNNI"),
            (self.amx, "AMX"),
        ];
        let names: Vec<&str> = features.into_iter().filter_map(|(has, name)| has.then_some(name)).collect();
        if names.is_empty() {
            write!(out, "baseline {}", std::env::consts::ARCH)
        } else {
            out.write_str(&names.join(", "))
        }
    }
}

fn ceiling() -> Result<usize> {
    let Ok(name) = std::env::var(CEILING) else { return Ok(LEVELS.len()) };
    match LEVELS.iter().position(|level| level.eq_ignore_ascii_case(&name)) {
        Some(level) => Ok(level),
        None => bail!("{CEILING} is {name:?}; use one of {}", LEVELS.join(", ")),
    }
}

/// A product kernel that this CPU can run: only [`Isa`] makes one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Kernel(Kind);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Portable,
    PortableInt8,
    Avx2,
    Avx2Int8,
    Avx512,
    Avx512Bf16,
    Avx512Vnni,
    Amx,
    AmxInt8,
    /// FP32 on the BF16 matrix unit. An FP32 input is exactly the sum of three BF16 values, the product of two
    /// BF16 values is exact in FP32, and the unit adds in FP32.
    AmxExact,
}

impl Kernel {
    pub fn kind(self) -> Kind {
        self.0
    }

    /// The rows that one call computes.
    pub fn height(self) -> usize {
        match self.0 {
            Kind::Portable | Kind::PortableInt8 | Kind::Avx2Int8 => 4,
            Kind::Avx2 => 6,
            Kind::Avx512 | Kind::Avx512Bf16 | Kind::Avx512Vnni => 12,
            Kind::Amx | Kind::AmxExact | Kind::AmxInt8 => 32,
        }
    }
}
