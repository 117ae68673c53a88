// The Python side of host.hpp, and the packing of records. See gpurare/core/native.py.
#include "native.hpp"

#include <cstring>
#include <stdexcept>
#include <string>

namespace nb = nanobind;

namespace {
const HostFunctions* host;
nb::handle empty, as_array, layout_of;  // kept for as long as the process lives

class Buffer {
 public:
  explicit Buffer(nb::handle array) {
    if (PyObject_GetBuffer(array.ptr(), &view_, PyBUF_STRIDES)) throw nb::python_error();
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { PyBuffer_Release(&view_); }

  template <class T = double> T* data() const { return static_cast<T*>(view_.buf); }
  long long size() const { return view_.len / 8; }
  bool is_contiguous() const { return PyBuffer_IsContiguous(&view_, 'C'); }
  nb::handle array() const { return view_.obj; }
  long long last_length() const { return view_.ndim ? view_.shape[view_.ndim - 1] : 1; }
  nb::list shape(int dropped = 0) const {
    nb::list lengths;
    for (int i = 0; i < view_.ndim - dropped; ++i) lengths.append(view_.shape[i]);
    return lengths;
  }

 private:
  Py_buffer view_;
};

Buffer floats(nb::handle values) { return Buffer(as_array(values, nb::handle((PyObject*)&PyFloat_Type), "C")); }
Buffer new_floats(nb::handle shape) { return Buffer(empty(shape)); }
nb::object result(const Buffer& buffer) { return nb::borrow(buffer.array()); }

void require(bool holds) {
  if (!holds) throw std::invalid_argument("the arrays' shapes do not match");
}

template <class T> void append(std::string& words, T word) { words.append(reinterpret_cast<char*>(&word), 8); }

void pack_into(std::string& words, nb::handle layout, nb::handle record, nb::list& kept) {
  for (nb::handle field : nb::borrow<nb::tuple>(layout)) {
    const nb::tuple entry = nb::borrow<nb::tuple>(field);
    nb::object value = nb::getattr(record, entry[0]);
    const char kind = nb::borrow<nb::str>(entry[1]).c_str()[0];
    if (kind == 'd') {
      append(words, PyFloat_AsDouble(value.ptr()));
    } else if (kind == 'q') {
      append(words, PyLong_AsLongLong(nb::int_(value).ptr()));
    } else if (kind == 'r') {
      pack_into(words, entry[2], value, kept);
    } else if (kind == 'a') {
      if (!Buffer(value).is_contiguous()) value = value.attr("copy")();
      append(words, Buffer(value).data()), kept.append(value);
    } else {
      std::string each;
      for (nb::handle item : value) pack_into(each, entry[2], item, kept);
      const nb::bytes array(each.data(), each.size());
      append(words, array.c_str()), kept.append(array);
    }
    if (PyErr_Occurred()) throw nb::python_error();
  }
}

nb::bytes packed(nb::handle layout, nb::handle record, nb::list kept) {
  std::string words;
  pack_into(words, layout, record, kept);
  return nb::bytes(words.data(), words.size());
}

template <TableFunction kFunction> nb::object of_table(nb::handle table, nb::handle x) {
  nb::list kept;
  std::string words;
  pack_into(words, layout_of(table.type()), table, kept);
  require(words.size() == 8 * host->table_words);
  const Buffer in = floats(x), out = new_floats(in.shape());
  host->of_table(kFunction, words.data(), in.data(), out.data(), in.size());
  return result(out);
}

nb::object log_row_sums(nb::handle logs) {
  const Buffer in = floats(logs), out = new_floats(in.shape(1));
  for (long long row = 0; row < out.size(); ++row)
    out.data()[row] = host->log_sum(in.data() + row * in.last_length(), nullptr, 0.0, in.last_length());
  return result(out);
}

nb::object log_mgfs(nb::handle points, nb::handle log_weights, nb::handle all_tilts, nb::handle group_edges) {
  const Buffer x = floats(points), logs = floats(log_weights), tilts = floats(all_tilts), edges = floats(group_edges);
  const long long groups = edges.size() - 1;
  const Buffer out = new_floats(nb::make_tuple(tilts.size(), groups));
  for (long long group = 0; group < groups; ++group) {
    const long long first = edges.data()[group], end = edges.data()[group + 1];
    require(0 <= first && first <= end && end <= x.size() && end <= logs.size());
    for (long long i = 0; i < tilts.size(); ++i)
      out.data()[i * groups + group] =
          host->log_sum(logs.data() + first, x.data() + first, tilts.data()[i], end - first);
  }
  return result(out);
}

nb::tuple interpolate(nb::handle all_points, nb::handle all_values) {
  const Buffer points = floats(all_points), values = floats(all_values);
  require(points.last_length() == 17 && points.size() == values.size());
  const Buffer errors = new_floats(points.shape(1)), rows = new_floats(nb::make_tuple(errors.size(), 8));
  host->interpolate(points.data(), values.data(), errors.size(), rows.data(), errors.data());
  return nb::make_tuple(rows.array(), errors.array());
}

nb::tuple alias_table(nb::handle log_masses, nb::handle log_proposal, int slot_bits, int bits) {
  const Buffer masses = floats(log_masses), proposal = floats(log_proposal), weights = new_floats(masses.shape());
  const Buffer entries(empty(1ll << slot_bits, "u8"));
  require(masses.size() == proposal.size() && masses.size() <= entries.size() && slot_bits < bits && bits <= 62);
  host->alias_table(masses.data(), proposal.data(), masses.size(), slot_bits, bits, entries.data<unsigned long long>(),
                    weights.data());
  return nb::make_tuple(entries.array(), weights.array());
}
}  // namespace

void define_native(nb::module_& module, const HostFunctions& functions) {
  const nb::module_ numpy = nb::module_::import_("numpy");
  host = &functions, empty = nb::getattr(numpy, "empty").release(), as_array = nb::getattr(numpy, "asarray").release();
  layout_of = nb::getattr(nb::module_::import_("gpurare.core.structs"), "layout_of").release();
  module.def("packed", packed);
  module.def("smooth_log_tail", of_table<TableFunction::kLogTail>);
  module.def("smooth_log_density", of_table<TableFunction::kLogDensity>);
  module.def("smooth_upper_quantile", of_table<TableFunction::kUpperQuantile>);
  module.def("log_row_sums", log_row_sums);
  module.def("log_mgfs", log_mgfs);
  module.def("interpolate", interpolate);
  module.def("alias_table", alias_table);
}
