// The network in RTNeural's fastest form, with every size known to the compiler.
#include <RTNeural/RTNeural.h>

#include <new>
#include <vector>

#include "peer.h"
#include "weights.h"

using namespace RTNeural;
using Network =
    ModelT<float, 2 * POLICY_SENSORS, POLICY_CONTROLS, LSTMLayerT<float, 2 * POLICY_SENSORS, HIDDEN>,
           DenseT<float, HIDDEN, FIRST>, ReLuActivationT<float, FIRST>, DenseT<float, FIRST, SECOND>,
           ReLuActivationT<float, SECOND>, DenseT<float, SECOND, POLICY_CONTROLS>>;

alignas(64) static char room[sizeof(Network)];  // the firmware runs no static constructors
static Network *const network = reinterpret_cast<Network *>(room);

template <size_t Rows, size_t Columns>
static std::vector<std::vector<float>> nested(const float (&matrix)[Rows][Columns]) {
  std::vector<std::vector<float>> rows;
  for (const auto &row : matrix) rows.emplace_back(row, row + Columns);
  return rows;
}

static void forget() {
  new (room) Network;
  network->get<0>().setWVals(nested(LSTM_INPUT));
  network->get<0>().setUVals(nested(LSTM_HIDDEN));
  network->get<0>().setBVals(std::vector<float>(LSTM_BIAS, LSTM_BIAS + 4 * HIDDEN));
  network->get<1>().setWeights(nested(FIRST_WEIGHT));
  network->get<1>().setBias(FIRST_BIAS);
  network->get<3>().setWeights(nested(SECOND_WEIGHT));
  network->get<3>().setBias(SECOND_BIAS);
  network->get<5>().setWeights(nested(HEAD_WEIGHT));
  network->get<5>().setBias(HEAD_BIAS);
  network->reset();
}

static void forward(const float *inputs, float *command) {
  network->forward(inputs);
  memcpy(command, network->getOutputs(), sizeof(float) * POLICY_CONTROLS);
}
