/* Just enough of libcuda and of NVML for dask-cuda to start on two GPUs that do not exist. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { N_GPUS = 2, NOT_SUPPORTED = 3 };

/* The card behind a device number, as in "1,0". */
static int find_card(int number) {
    const char *visible = getenv("CUDA_VISIBLE_DEVICES");
    return visible ? visible[2 * number] - '0' : number;
}

int cuInit(unsigned flags) { return 0; }
int cuDeviceGetCount(int *count) { *count = N_GPUS; return 0; }
int cuDeviceGet(int *device, int number) { *device = number; return 0; }
int cuDeviceGetUuid_v2(char *uuid, int device) { memset(uuid, 0x11 * find_card(device), 16); return 0; }

int nvmlInitWithFlags(unsigned flags) { return 0; }
int nvmlShutdown(void) { return 0; }
int nvmlDeviceGetCount_v2(unsigned *count) { *count = N_GPUS; return 0; }
int nvmlDeviceGetHandleByIndex_v2(unsigned index, size_t *handle) { *handle = index + 1; return 0; }
int nvmlDeviceGetIndex(size_t handle, unsigned *index) { *index = handle - 1; return 0; }
int nvmlDeviceGetUUID(size_t handle, char *text, unsigned size) { snprintf(text, size, "GPU-%zu", handle); return 0; }
int nvmlDeviceGetName(size_t handle, char *text, unsigned size) { snprintf(text, size, "stub"); return 0; }
int nvmlSystemGetDriverVersion(char *text, unsigned size) { snprintf(text, size, "580.0"); return 0; }
int nvmlDeviceGetUtilizationRates(size_t handle, unsigned *rates) { rates[0] = rates[1] = 0; return 0; }
int nvmlDeviceGetMigMode(size_t handle, unsigned *current, unsigned *pending) { return NOT_SUPPORTED; }
int nvmlDeviceGetComputeRunningProcesses_v3(size_t handle, unsigned *count, void *list) { *count = 0; return 0; }

int nvmlDeviceGetMemoryInfo(size_t handle, unsigned long long *total_free_used) {
    total_free_used[0] = total_free_used[1] = 16ULL << 30;
    total_free_used[2] = 0;
    return getenv("STUB_GPU_IS_LOST") ? 15 : 0;
}

int nvmlDeviceGetCpuAffinity(size_t handle, unsigned words, unsigned long *mask) {
    memset(mask, 0xff, words * sizeof *mask);
    return 0;
}
