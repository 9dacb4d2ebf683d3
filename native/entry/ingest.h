// Copies a user's matrix into the form that a loss keeps, and measures its columns on the way.
#pragma once

#include "entry/arguments.h"
#include "matrices/stored.h"

namespace jaxprox {

template <class Scalar, class Task>
void measure_columns(const Matrix& matrix, const Arguments<Task>& arguments) {
  const Vector weights =
      arguments.template input<Scalar>(Task::Input::weights).with_size(matrix.rows).to_vector();
  Vector moments(matrix.columns());
  const auto store = [&](Span<Scalar> out) {
    out.with_size(length(moments));
    for_each(out.size, [&](Index j) { out[j] = static_cast<Scalar>(moments[j]); });
  };
  if (const auto means = arguments.template output<Scalar>(Task::Output::means); !means.empty()) {
    matrix.pull_back(weights.data(), moments.data(), nullptr);
    store(means);
  }
  matrix.weighted_squares(weights.data(), moments.data());
  store(arguments.template output<Scalar>(Task::Output::squares));
}

template <class Scalar>
void copy_dense(const Arguments<tasks::CopyDense>& arguments, const Team& team) {
  using Task = tasks::CopyDense;
  const Index rows = arguments.setting(Task::Setting::rows);
  const Index columns = arguments.setting(Task::Setting::columns);
  const bool from_columns = arguments.flag(Task::Setting::from_columns);
  const bool to_columns = arguments.flag(Task::Setting::to_columns);
  const Index size = checked_product(rows, columns);
  require(size > 0, "the matrix is empty");
  const Scalar* source = arguments.input<Scalar>(Task::Input::source).with_size(size).data;
  Scalar* target = arguments.output<Scalar>(Task::Output::target).with_size(size).data;
  if (from_columns != to_columns) {
    const Index count = from_columns ? columns : rows, stride = size / count;
    transpose(
        team, source, count, stride, stride, [](Index k) { return k; },
        [&](Index k) { return target + k * count; });
  } else if (source != target) {
    team.split(
        size, (1 << 19) / sizeof(Scalar), 2.0 * static_cast<double>(size),
        [&](Index begin, Index end) { std::copy(source + begin, source + end, target + begin); });
  }
  measure_columns<Scalar>(*dense_matrix<Scalar>(team, {target, rows, columns, to_columns}),
                          arguments);
}

// SciPy's compressed rows or columns.
template <class Integer>
struct ScipyMatrix {
  template <class Task>
  explicit ScipyMatrix(const Arguments<Task>& arguments)
      : rows(arguments.setting(Task::Setting::rows)),
        columns(arguments.setting(Task::Setting::columns)),
        by_columns(arguments.flag(Task::Setting::by_columns)),
        bands(arguments.setting(Task::Setting::bands)),
        starts(arguments.template input<Integer>(Task::Input::indptr)),
        places(arguments.template input<Integer>(Task::Input::indices)) {
    require(rows > 0 && rows <= INT32_MAX && columns > 0 && columns < INT32_MAX,
            "its shape is out of range");
    require(bands > 0 && bands <= 64, "the bands are out of range");
    require(starts.size == (by_columns ? columns : rows) + 1, "indptr has the wrong length");
  }

  // Calls `visit(entry, row, column, offset)`. Threads share the lines in bands, and `offset` is
  // where the band's row begins in a table of columns.
  template <class Visit>
  void for_entries(const Team& team, Visit visit) const {
    const Index lines = starts.size - 1, height = parts_of(lines, bands);
    team.split(lines, height, kSparseWork * static_cast<double>(places.size),
               [&](Index top, Index bottom) {
                 for_lines(team, top, bottom, top / height * columns, visit);
               });
  }

  template <class Visit>
  void for_lines(const Team& team, Index top, Index bottom, Index offset, Visit visit) const {
    const auto limit = static_cast<std::size_t>(by_columns ? rows : columns);
    for (Index line = top; line < bottom; ++line) {
      if (line % 1024 == 0) team.check();
      const Index begin = starts[line], end = starts[line + 1];
      require(0 <= begin && begin <= end && end <= places.size,
              "indptr is out of order or of range");
      for (Index k = begin; k < end; ++k) {
        const Index place = places[k];
        require(static_cast<std::size_t>(place) < limit, "an index is out of range");
        by_columns ? visit(k, place, line, offset) : visit(k, line, place, offset);
      }
    }
  }

  // Whether the indices of every line ascend, so that no entry is repeated.
  bool is_canonical() const {
    Index descents = 0;
    for (Index k = starts[0] + 1; k < starts[starts.size - 1]; ++k)
      descents += places[k] <= places[k - 1];
    for (Index line = 1; line + 1 < starts.size; ++line) {
      const Index k = starts[line];
      if (k > starts[0] && k < starts[line + 1]) descents -= places[k] <= places[k - 1];
    }
    return descents == 0;
  }

  // For compressed rows, the column of an entry that has not been checked and may not exist.
  Index column_near(Index entry) const {
    return std::clamp<Index>(places[std::min(entry, places.size - 1)], 0, columns - 1);
  }

  // A column's entries, from their counts in each band.
  Index count_of(const std::uint32_t* counts, Index column) const {
    Index count = 0;
    for (Index band = 0; band < bands; ++band) count += counts[band * columns + column];
    return count;
  }

  const Index rows, columns;
  const bool by_columns;
  const Index bands;
  const Span<const Integer> starts, places;
};

template <class Integer>
void count_entries(const Arguments<tasks::CountEntries>& arguments, const Team& team) {
  using Output = tasks::CountEntries::Output;
  const ScipyMatrix<Integer> matrix(arguments);
  const auto counts =
      arguments.output<std::uint32_t>(Output::counts).with_size(matrix.bands * matrix.columns);
  const auto num_runs = arguments.output<std::int64_t>(Output::num_runs);
  require(num_runs.size < 32, "there are too many lengths of run");
  std::fill_n(counts.data, counts.size, 0);
  matrix.for_entries(team,
                     [&](Index, Index, Index column, Index offset) { ++counts[offset + column]; });
  std::fill_n(num_runs.data, num_runs.size, 0);
  arguments.output<std::uint8_t>(Output::is_canonical).with_size(1)[0] = matrix.is_canonical();
  for (Index j = 0; j < matrix.columns; ++j) {
    const Index count = matrix.count_of(counts.data, j);
    for (Index power = 0; power < num_runs.size; ++power) {
      num_runs[power] += (count + (Index{1} << power) - 1) >> power;
    }
  }
}

template <class Scalar, class Integer>
void fill_runs(const Arguments<tasks::FillRuns>& arguments, const Team& team) {
  using Task = tasks::FillRuns;
  const ScipyMatrix<Integer> matrix(arguments);
  const Index run = arguments.setting(Task::Setting::run_length);
  const auto entries = arguments.input<Scalar>(Task::Input::entries);
  const auto counts =
      arguments.input<std::uint32_t>(Task::Input::counts).with_size(matrix.bands * matrix.columns);
  const auto owners = arguments.output<std::int32_t>(Task::Output::owners);
  const auto values =
      arguments.output<Scalar>(Task::Output::values).with_size(checked_product(owners.size, run));
  const auto places = arguments.output<std::int32_t>(Task::Output::places).with_size(values.size);
  const auto starts =
      arguments.output<std::int32_t>(Task::Output::starts).with_size(matrix.columns + 1);
  require(run > 0 && run <= 64 && owners.size <= INT32_MAX, "it has too many entries");
  require(entries.size >= matrix.places.size, "data is shorter than indices");
  const auto pad = [&](Index begin, Index end) {
    for (Index k = begin; k < end; ++k) values[k] = 0, places[k] = 0;
  };
  Indices cursors(counts.size);
  starts[0] = 0;
  for (Index j = 0; j < matrix.columns; ++j) {
    Index next = starts[j] * run;
    for (Index place = j; place < counts.size; place += matrix.columns) {
      cursors[place] = next, next += counts[place];
    }
    const Index end = parts_of(next, run);
    require(end <= owners.size, "the runs do not fit");
    starts[j + 1] = static_cast<std::int32_t>(end);
    std::fill(owners.data + starts[j], owners.data + end, j);
    pad(next, end * run);
  }
  std::fill(owners.data + starts[matrix.columns], owners.data + owners.size, matrix.columns - 1);
  pad(starts[matrix.columns] * run, values.size);
  // The entries of a row go to places far apart, each of which would be a wait for memory.
  const bool looks_ahead = !matrix.by_columns && matrix.columns > 4096;
  matrix.for_entries(team, [&](Index k, Index row, Index column, Index offset) {
    if (looks_ahead) {
      __builtin_prefetch(&cursors[offset + matrix.column_near(k + 32)]);
      const Index soon = std::min(cursors[offset + matrix.column_near(k + 16)], values.size);
      __builtin_prefetch(values.data + soon, 1), __builtin_prefetch(places.data + soon, 1);
    }
    const Index at = cursors[offset + column]++;
    require(at < values.size, "it changed while it was read");
    values[at] = entries[k], places[at] = static_cast<std::int32_t>(row);
  });
  for (Index j = 0; j < matrix.columns; ++j) {
    Index next = starts[j] * run;
    for (Index place = j; place < counts.size; place += matrix.columns) {
      next += counts[place];
      require(cursors[place] == next, "it changed while it was read");
    }
  }
  cursors = Indices();
  const Compressed<Scalar> compressed{values.data, places.data, starts.data,
                                      run,         matrix.rows, matrix.columns};
  measure_columns<Scalar>(Sparse<Scalar>(team, compressed), arguments);
}

}  // namespace jaxprox
