/* Instructions that this processor may lack, by way of SIMDe's portable models of them. */
#define SIMDE_NO_NATIVE
#include <simde/arm/neon/ld1.h>
#include <simde/arm/neon/qtbl.h>
#include <simde/arm/neon/st1.h>
#include <simde/x86/avx512/loadu.h>
#include <simde/x86/avx512/shuffle.h>
#include <simde/x86/avx512/storeu.h>
#include <simde/x86/clmul.h>
#include <simde/x86/gfni.h>
#include <stdlib.h>

#define X simde_mm512_loadu_si512(x)
#define Y simde_mm512_loadu_si512(y)
#define INSTRUCTION(name) void name(void *out, const void *x, const void *y, int immediate)
#define RESULT(value) simde_mm512_storeu_si512(out, value)

INSTRUCTION(x86_vgf2p8mulb_512) { RESULT(simde_mm512_gf2p8mul_epi8(X, Y)); }
INSTRUCTION(x86_vgf2p8affineqb_512) { RESULT(simde_mm512_gf2p8affine_epi64_epi8(X, Y, immediate)); }
INSTRUCTION(x86_vgf2p8affineinvqb_512) { RESULT(simde_mm512_gf2p8affineinv_epi64_epi8(X, Y, immediate)); }
INSTRUCTION(x86_avx512_pshuf_b_512) { RESULT(simde_mm512_shuffle_epi8(X, Y)); }

INSTRUCTION(x86_pclmulqdq_512) {
    if (immediate == 0x00) RESULT(simde_mm512_clmulepi64_epi128(X, Y, 0x00));
    else if (immediate == 0x11) RESULT(simde_mm512_clmulepi64_epi128(X, Y, 0x11));
    else abort();
}

INSTRUCTION(aarch64_neon_tbl1_v16i8) {
    simde_vst1q_u8(out, simde_vqtbl1q_u8(simde_vld1q_u8(x), simde_vld1q_u8(y)));
}

INSTRUCTION(aarch64_neon_pmull64) {
    simde__m128i product = simde_mm_clmulepi64_si128(simde_mm_loadl_epi64(x), simde_mm_loadl_epi64(y), 0);
    simde_mm_storeu_si128(out, product);
}
