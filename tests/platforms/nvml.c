/* A stand-in for NVML with two GPUs. It answers with the files under simulated/, and writes the nonce to nonce.bin. */
#include <stdint.h>
#include <stdio.h>

struct state { unsigned environment, confidential, developer_tools; };
struct certificates { unsigned size, attestation_size; unsigned char chain[0x1000], attestation_chain[0x1400]; };
struct report { unsigned has_cec, size, cec_size; unsigned char nonce[32], report[0x2000], cec[0x1000]; };

static unsigned load(void *device, const char *name, unsigned char *into, size_t room) {
    char path[64];
    snprintf(path, sizeof path, "simulated/device-%d/%s", (int)(intptr_t)device - 1, name);
    FILE *file = fopen(path, "rb");
    unsigned size = fread(into, 1, room, file);
    fclose(file);
    return size;
}

int nvmlInit_v2(void) { return 0; }
int nvmlShutdown(void) { return 0; }
int nvmlDeviceGetCount_v2(unsigned *count) { *count = 2; return 0; }
int nvmlDeviceGetHandleByIndex_v2(unsigned index, void **device) { *device = (void *)(intptr_t)(index + 1); return 0; }

int nvmlSystemGetConfComputeState(struct state *out) {
    *out = (struct state){2, CONFIDENTIAL, DEVELOPER_TOOLS};
    return 0;
}

int nvmlDeviceGetConfComputeGpuCertificate(void *device, struct certificates *out) {
    out->attestation_size = load(device, "chain.pem", out->attestation_chain, sizeof out->attestation_chain);
    return 0;
}

int nvmlDeviceGetConfComputeGpuAttestationReport(void *device, struct report *out) {
    FILE *file = fopen("nonce.bin", "wb");
    fwrite(out->nonce, 1, sizeof out->nonce, file);
    fclose(file);
    out->size = load(device, "report.bin", out->report, sizeof out->report);
    return 0;
}
