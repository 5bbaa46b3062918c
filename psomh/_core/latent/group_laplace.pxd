from psomh._core.latent.group_block cimport Block


cdef void fit_normals(int level, Block* block) noexcept nogil
